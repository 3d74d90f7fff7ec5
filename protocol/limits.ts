export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;

/** Every bound on what a client, a proxy or a neighbour may ask for. `docs/configuration.md` explains them. */
export const LIMITS = {
  /** One WebSocket message. */
  frameBytes: 8 * MiB,
  /** Arrays and objects inside one another in a frame. */
  nesting: 32,
  /** JSON values in a frame. */
  frameValues: 250_000,
  /** Requests in one batch. */
  batchLength: 1_000,
  /** File bytes and listings that the batches under way on one connection may return. */
  batchResultBytes: 32 * MiB,
  /** Unanswered requests on one connection, and their size. */
  requestsInFlight: 4_096,
  requestBytesInFlight: 96 * MiB,
  /** Large answers wait while this much is queued for a connection. */
  sendWindowBytes: 4 * MiB,
  /** A connection with this much unread is closed. */
  sendQueueBytes: 64 * MiB,
  /** Connections to one listener. */
  connections: 4_096,
  /** How long a connection may go without showing a token that the listener needs. */
  helloMs: 10_000,
  /** How long a connection may ignore WebSocket pings. */
  idleMs: 300_000,
  /** File bytes in one read or write. */
  ioBytes: MiB,
  fileBytes: 2 ** 44,
  nameBytes: 255,
  pathBytes: 4_096,
  /** Symbolic links followed in one path. */
  symlinkHops: 40,
  /** Names in the targets of those links, together. */
  symlinkNames: 4_096,
  /** Entries in one page of any listing, and items in one batched call to a server. */
  pageEntries: 1_000,
  /** Descriptors of one client. */
  descriptors: 4_096,
  /** Copies in a cache. */
  cacheEntries: 200_000,
  /** A cache gets one entry for this many bytes of its size, but never fewer than `minCacheEntries`. */
  cacheBytesPerEntry: 4 * KiB,
  minCacheEntries: 4_096,
  unsentEntries: 10_000,
  /** Paths and directory entries whose attributes a proxy remembers. */
  knownPaths: 200_000,
  /** Versions that one proxy keeps pinned on a server. */
  pins: 4_096,
  /** Unfinished uploads on a server, and how long an idle one is kept. */
  stagedUploads: 4_096,
  stagedIdleMs: 15 * 60_000,
  /** Separate runs of bytes in one unfinished upload. */
  stagedRanges: 65_536,
  /** Memory for the chunk lists that a server remembers. */
  outlineBytes: 64 * MiB,
  /** Paths that a server tracks for one push proxy, and for all. Past that, any change invalidates all it holds. */
  holdsPerProxy: 250_000,
  holds: 1_000_000,
  /** File bytes that the REPL puts in one line of `--json`. */
  replJsonBytes: 64 * MiB,
  /** Versions in a root's history, however small they are. */
  historyEntries: 1_000_000,
  /** Names that a server keeps sorted, for listings. */
  listedNames: 1_000_000,
  /** Directories of a root that are checked for outside edits, and how many of them the system is asked to watch. */
  trackedDirectories: 100_000,
  watchedDirectories: 50_000,
  /** Events that a server takes from the system before it deals with them. */
  watchEvents: 100_000,
  /** Paths that a server remembers having reported as missing. */
  trackedMisses: 100_000,
} as const;

/** The bounds of a server on PostgreSQL and S3. `docs/cluster.md` explains them. */
export const CLUSTER_LIMITS = {
  /** A file is cut into objects of this size. It is part of the stored format. */
  objectBytes: 8 * MiB,
  /** Memory for objects on their way to the bucket. */
  uploadBytes: 64 * MiB,
  /** Requests to the bucket in each direction. */
  transfers: 32,
  /** Objects kept on the server's disk for reading. */
  objectCacheBytes: GiB,
  objectCacheEntries: 16_384,
  /** Connections to PostgreSQL for requests. Leases have three more. */
  connections: 10,
  /** How long one query may take. */
  queryMs: 10_000,
  /** How long the bucket may be silent. An upload gets as much again for each MiB. */
  transferMs: 30_000,
  /** No new attempt starts this long after the first failure. */
  patienceMs: 8_000,
  /** How long a server that stalls in a transaction keeps its locks. */
  stalledMs: 5_000,
  /** How often garbage is collected, and how long an object must have been unused. */
  collectMs: 60_000,
  graceMs: 3_600_000,
} as const;

/** The bounds of a mesh. `docs/mesh.md` explains them. */
export const MESH_LIMITS = {
  nameChars: 200,
  patternChars: 1_024,
  /** Links that a flood crosses, at most and by default. */
  hops: 32,
  defaultHops: 16,
  /** Replies to one query, and their size as JSON. */
  replies: 1_000,
  replyBytes: MiB,
  /** Ids of floods that a member remembers. */
  seenIds: 65_536,
  neighbours: 64,
  /** Other members' stores that a member stays connected to. */
  origins: 256,
  /** How long a search for files or for a peer may take, and one for the holders of a version. */
  findMs: 3_000,
  locateMs: 1_000,
  /** Holders that one download tries, and how long it waits for one before it compares it with the origin. */
  suppliers: 4,
  patienceMs: 2_000,
  /** How long a holder that was slow or wrong is passed over. */
  shunMs: 60_000,
  /** Blocks that a member serves or relays at once on one connection. More wait their turn. */
  blocksInFlight: 256,
} as const;
