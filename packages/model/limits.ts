/** Service and action names are indexed in the log. */
export const NAME_MAX_CHARS = 100;

/** A key and its service fit one index entry on every database. */
export const KEY_MAX_BYTES = 255;

/** One action's encoded arguments, or one encoded result. */
export const PAYLOAD_MAX_BYTES = 1024 * 1024;

/** All the payloads of a finished transaction share its row, which must fit MariaDB's default packet of 16 MiB when escaped. */
export const TRANSACTION_PAYLOADS_MAX_BYTES = 3 * 1024 * 1024;

/** They are tried, and on one database confirmed, one by one, and each is a write to the log. */
export const BRANCHES_MAX = 1_000;

/** The tries, calls and attempts of one transaction, and so of one scope. */
export const POSITIONS_MAX = 4_000;

/** Each step is sent the results of all those before it. */
export const SAGA_STEPS_MAX = 100;

/** The services that one signal step names. The saga's row holds each such list. */
export const SIGNAL_SENDERS_MAX = 32;

/** A saga's input and its steps' results. With its signals, they come to `TRANSACTION_PAYLOADS_MAX_BYTES`. */
export const SAGA_VALUES_MAX_BYTES = 2 * 1024 * 1024;

/** Apart from the results, so that a signal cannot take room that a running step was promised. */
export const SAGA_SIGNALS_MAX_BYTES = 1024 * 1024;

/** The steps, waits and recorded values of one run of a workflow. */
export const WORKFLOW_CALLS_MAX = 20_000;

/** A run's history, as the log stores it. With its compensations and its result, it must fit a finished transaction's row. */
export const WORKFLOW_MAX_CHARS = 6 * 1024 * 1024;

/** Each change to a run looks at all that it has open. Further steps wait in the service until one has ended. */
export const WORKFLOW_STEPS_AT_ONCE = 100;
export const WORKFLOW_WAITS_AT_ONCE = 1_000;

/** A run with no more events is replayed from its start at every turn, so code that is not repeatable shows at once. */
export const WORKFLOW_REPLAYED_EVENTS = 32;

/** A turn rides along with a start or with a step's outcome, which saves a write, only while it and its history are small. */
export const RIDING_TURN_MAX_BYTES = 80 * 1024;

/** The signals that a run keeps for waits that it has not reached. No one sender can take all the room. */
export const EARLY_SIGNALS_MAX_CHARS = 1024 * 1024;
export const EARLY_SIGNALS_OF_SENDER_MAX_CHARS = EARLY_SIGNALS_MAX_CHARS / 4;

/** A saga's name, a slash and a step's name. */
export const HANDLER_NAME_MAX_CHARS = 2 * NAME_MAX_CHARS + 1;

/** The deadline of a saga that has no timeout: the last moment that a `Date` can hold. */
export const NO_DEADLINE_MS = 8_640_000_000_000_000;

/** Levels in the call tree. Stops two services that call each other for ever. */
export const DEPTH_MAX = 32;

/** The longest delay that Node's timers take is a little under 25 days. */
export const TIMEOUT_MAX_MS = 24 * 24 * 60 * 60 * 1000;

export const HOLD_MAX_MS = 366 * 24 * 60 * 60 * 1000;

/** How long a coordinator holds one request. A client that wants longer asks again. */
export const WAIT_MAX_MS = 30_000;

/** Every action that a connected service offers is a queue to poll. */
export const ACTIONS_MAX = 1_000;

/** Phase-two work that one stream may hold at once. */
export const CAPACITY_MAX = 4_096;

/** Transactions in one listing or look-up. */
export const PAGE_MAX = 1_000;

/** Requests, replies, work or outcomes in one frame of a stream. */
export const FRAME_ITEMS_MAX = 1_000;

/** Keeps a frame under gRPC's default message limit of 4 MiB, with room for one more full payload. */
export const FRAME_PAYLOADS_MAX_BYTES = 2 * 1024 * 1024;
