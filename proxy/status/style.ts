import { html } from "./html.ts";

export const STYLE = html`
  <style>
  :root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif; --line: #8884; --quiet: light-dark(#5c6470, #a3abb8); }
  body { max-width: 64rem; margin: 0 auto; padding: 1rem; background: light-dark(#f5f6f8, #15171b); }
  h1 { font-size: 1.4rem; margin: .4rem 0 1rem; }
  h2 { font-size: 1rem; margin: 0 0 .5rem; }
  p { margin: 0; }
  main, .row { display: grid; gap: .8rem; }
  main > *, .row > * { min-width: 0; }
  .row { grid-template-columns: repeat(auto-fit, minmax(13rem, 1fr)); }
  section, figure { margin: 0; padding: .8rem 1rem; border: 1px solid var(--line); border-radius: 8px; background: light-dark(#fff, #1e2127); overflow-x: auto; }
  .figure { font-size: 1.5rem; font-weight: 600; }
  .quiet, .axis, th { color: var(--quiet); }
  .good { color: light-dark(#15733a, #63d18b); }
  .bad { color: light-dark(#b3261e, #ff8a80); }
  .axis { display: flex; justify-content: space-between; font-size: .8rem; }
  svg { display: block; width: 100%; height: 7rem; border-block: 1px solid var(--line); }
  .hit { fill: #3b7dd8; }
  .miss { fill: var(--line); }
  .bar { display: flex; height: 1.1rem; margin: .4rem 0 .6rem; border-radius: 4px; overflow: hidden; background: var(--line); }
  .key { display: inline-block; width: .7rem; height: .7rem; margin-right: .5rem; border-radius: 2px; }
  .c0 { background: #3b7dd8; } .c1 { background: #e69f00; } .c2 { background: #009e73; }
  .c3 { background: #cc79a7; } .c4 { background: #56b4e9; } .c5 { background: #d55e00; } .rest { background: #888; }
  table { width: 100%; border-collapse: collapse; }
  th, td { padding: .25rem 0 .25rem 1rem; text-align: right; vertical-align: top; white-space: nowrap; font-variant-numeric: tabular-nums; }
  th { font-weight: 400; font-size: .85rem; }
  td { border-top: 1px solid var(--line); }
  :is(th, td):first-child { width: 100%; min-width: 8rem; padding-left: 0; text-align: left; white-space: normal; }
  bdi { white-space: pre-wrap; overflow-wrap: anywhere; }
  </style>
`;
