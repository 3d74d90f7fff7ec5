import type { CommandGroup } from "../command.ts";
import { CommandTable } from "../command_table.ts";
import { CONTENT_COMMANDS } from "./content.ts";
import { DESCRIPTOR_COMMANDS } from "./descriptors.ts";
import { MESH_COMMANDS } from "./mesh.ts";
import { NAME_COMMANDS } from "./names.ts";
import { promptCommands } from "./prompt.ts";
import { PROXY_COMMANDS } from "./proxy.ts";
import { VERSION_COMMANDS } from "./versions.ts";

/** In the order in which `help` lists them. A new group is a file beside this one and a line here. */
const GROUPS: CommandGroup[] = [
  CONTENT_COMMANDS,
  NAME_COMMANDS,
  DESCRIPTOR_COMMANDS,
  VERSION_COMMANDS,
  PROXY_COMMANDS,
  MESH_COMMANDS,
  promptCommands(() => COMMANDS),
];

export const COMMANDS: CommandTable = new CommandTable(GROUPS);
