// The time limits of a visitor's connection, and the order in which connections are closed to make room.

/** How long a visitor may take. */
export interface VisitorTimeouts {
  /** For a request's head to arrive. The first one's time includes the PROXY protocol's header and the TLS handshake. */
  readonly headMs: number;
  /** For a kept-alive connection to be used again. */
  readonly idleMs: number;
  /** For a visitor to send more of a body, or to take more of one. */
  readonly stallMs: number;
}

/** How often the time limits are checked. One timer serves all connections, so that a request costs none. */
export const TIMEOUT_CHECK_MS = 500;
/** A visitor who shuts their sending side gets an answer that begins within this time. After it they have left. */
export const HALF_CLOSE_MS = 2000;
/** After our side is shut, input is dropped until it pauses for this long (RFC 9112, 9.6). */
export const LINGER_MS = 2000;
/** A new connection has this long for its first request before a stop or the connection limit may close it. */
export const FIRST_REQUEST_MS = 1000;
/** An upload or download that has stood still for this long may be closed to make room. */
export const SHED_STALLED_AFTER_MS = 5000;
/** So may an answer whose render has sent nothing for this long. */
export const SHED_SILENT_AFTER_MS = 1000;
/** After writes have been blocked for this long, the kernel's send queue is checked for progress. */
export const CHECK_SEND_QUEUE_AFTER_MS = 1000;
/** A visitor who has shut their sending side has left, if nothing of their answer is sent for this long. */
export const HALF_CLOSED_SILENCE_MS = 10_000;
/** How much of later requests is read while one is being answered. */
export const READ_AHEAD_BYTES = 64 * 1024;

/** When the connection limit is reached, connections are closed in this order: those that lose least go first. */
export const SHEDDING_ORDER = [
  'closing',
  'idle',
  'slow-head',
  'awaits-render',
  'stalled',
  'tunnel',
  'awaits-unsafe',
  'slow-download',
] as const;
export type Sheddable = (typeof SHEDDING_ORDER)[number];
