import type { FlushOrder, FlushPlan, Stake } from './flush-plan.ts';

// All that workers share about the cache. The messages are plain data: they cross a process boundary, or none.

/** How a fill ended, which tells those who waited what to do. */
export type Ending =
  /** The body was complete. It is on disk, unless a flush overtook it or the disk refused. Look again. */
  | { readonly kind: 'complete'; readonly size: number; readonly stored: boolean }
  /** The answer was for its own visitor only. Ask the render yourself. */
  | { readonly kind: 'uncacheable'; readonly status: number }
  /** There was no answer, or it broke off. Asking again at once would not help. */
  | { readonly kind: 'failed'; readonly status: number }
  /** The render was not asked, or nobody wanted the answer any more. Start over. */
  | { readonly kind: 'withdrawn' };

/** A large body on its way into a temporary file, which other workers can read as it grows. */
export interface Growing {
  readonly path: string;
  readonly headers: readonly string[];
  readonly length: number | undefined;
}

export interface FlushResult {
  readonly deleted: number;
  readonly problem?: string;
  /** Whether tags were outdated too. */
  readonly tagged?: boolean;
  /** It was done here, and the rest of the fleet could not be told. */
  readonly unshared?: boolean;
}

/** A flush as other nodes need it, whose docroots may be elsewhere. */
export interface Announcement {
  readonly farm: string;
  readonly order: FlushOrder;
}

export type ToHub =
  | {
      readonly type: 'flush';
      readonly id: number;
      readonly plan: FlushPlan;
      readonly announcement: Announcement | undefined;
    }
  | { readonly type: 'acknowledge'; readonly round: number; readonly stamp: number }
  | { readonly type: 'release'; readonly files: readonly string[] }
  | { readonly type: 'stored'; readonly docroot: string; readonly size: number }
  | { readonly type: 'claim'; readonly id: number; readonly key: string; readonly stake: Stake }
  /** The fill has had no head for long, and a waiter here could ask again. */
  | { readonly type: 'stalled'; readonly id: number }
  /** A good answer has begun to arrive here. */
  | { readonly type: 'responding'; readonly id: number }
  | { readonly type: 'growing'; readonly id: number; readonly growing: Growing }
  | { readonly type: 'end'; readonly id: number; readonly ending: Ending };

export type FromHub =
  | { readonly type: 'flush-begins'; readonly round: number; readonly flush: number; readonly plan: FlushPlan }
  | { readonly type: 'flush-ends'; readonly round: number; readonly flush: number; readonly time: number }
  | { readonly type: 'flushed'; readonly id: number; readonly result: FlushResult }
  | { readonly type: 'release'; readonly files: readonly string[] }
  /** Whether this worker is to ask the render now, whether the fill is its own, and when the fill will count as stalled. */
  | {
      readonly type: 'assigned';
      readonly id: number;
      readonly asks: boolean;
      readonly owns: boolean;
      readonly stallsInMs: number;
    }
  | { readonly type: 'growing'; readonly id: number; readonly growing: Growing }
  | { readonly type: 'ended'; readonly id: number; readonly ending: Ending };
