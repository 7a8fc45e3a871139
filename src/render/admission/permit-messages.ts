// What a worker and the primary tell each other about `--render-limit`. `address` is a render's host and port.

export type ToPermitPool =
  | { readonly type: 'need'; readonly address: string }
  | { readonly type: 'return'; readonly address: string; readonly count: number };

export type FromPermitPool =
  | { readonly type: 'grant'; readonly address: string; readonly count: number }
  /** Another worker is waiting: return the permits that are idle, or else the next that becomes so. */
  | { readonly type: 'reclaim'; readonly address: string };
