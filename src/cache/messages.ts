// The messages between the workers and the coordinator. They are plain data, so they can cross a process boundary.

import type { Reason } from '../http/reasons.ts';
import type { CacheClockState } from './cache-clock.ts';
import type { FillDependencies } from './flush/matcher.ts';
import type { FlushOrder, FlushPlan } from './flush/plan.ts';
import type { Committed } from './store/commit.ts';
import type { KeptStatus } from './store/kept-statuses.ts';

/** How a fill ended, which tells those who waited what to do. */
export type FillEnding =
  /** The body was complete. It is on disk, unless a flush overtook it or the disk refused. Look again. */
  | { readonly kind: 'complete'; readonly size: number; readonly stored: boolean; readonly startedAt: number }
  /** The answer was for its own visitor only. Ask the render yourself. */
  | { readonly kind: 'uncacheable'; readonly status: number; readonly reason: Reason }
  /** There was no answer, or it broke off. Asking again at once would not help. */
  | { readonly kind: 'failed'; readonly status: number }
  /** The render was not asked, `/statusTTL` kept its answer, or its worker cannot pass the answer on. Start over. */
  | { readonly kind: 'withdrawn' };

/** A large body on its way into a temporary file, which other workers can read as it grows. */
export interface GrowingFile {
  readonly path: string;
  readonly headers: readonly string[];
  readonly length: number | undefined;
  readonly startedAt: number;
  /** As `packTags` makes them. */
  readonly tags: string;
}

/** The order to ask the render now. */
export interface Assignment {
  /** The time that the stored file will have as its mtime. */
  readonly startedAt: number;
  /**
   * Whether an earlier version may have had this second as its `Last-Modified`, so that this one needs a later second.
   */
  readonly needsLaterLastModified: boolean;
  /** Whether another request for the file is still waiting for its head. */
  readonly isRetry: boolean;
  /** How long its body may stand still before later visitors start another fill. Unset for a fill that is not shared. */
  readonly silenceLimitMs?: number;
}

export interface FlushResult {
  /** Files and folders. A folder counts once, since it is emptied only afterwards. */
  readonly deleted: number;
  /** How many of those are folders. Absent if none is. */
  readonly deletedFolders?: number;
  readonly problem?: string;
  /** Whether tags were outdated too. */
  readonly tagged?: boolean;
  /** The paths that `/flushRules` outdated, if any. */
  readonly outdatedTrees?: readonly string[];
  /** It was done here, and the rest of the fleet could not be told. */
  readonly unshared?: boolean;
}

/** A flush as other nodes need it, whose docroots may be elsewhere. */
export interface FleetFlush {
  readonly farm: string;
  readonly order: FlushOrder;
}

export interface Relay {
  readonly type: 'relay';
  readonly id: number;
  readonly position: number;
  readonly bytes: Uint8Array;
}

export type ToLocks =
  /** `startedAfter`: only a fill that started after this time will do. */
  | {
      readonly type: 'claim';
      readonly id: number;
      readonly key: string;
      readonly dependencies: FillDependencies;
      readonly startedAfter: number;
    }
  /** The fill has had no head for long, and a waiter here could ask again. */
  | { readonly type: 'stalled'; readonly id: number }
  /** A good answer has begun to arrive here. */
  | { readonly type: 'responding'; readonly id: number }
  /** Its body has stood still for the assignment's limit, or has gone on after that. */
  | { readonly type: 'silent' | 'flowing'; readonly id: number }
  | { readonly type: 'growing'; readonly id: number; readonly growing: GrowingFile }
  /** The disk has refused this part of the body, so it goes to the other workers by message. */
  | Relay
  | { readonly type: 'relay-taken'; readonly id: number }
  /** A fill that the locks knew nothing of has been stored. */
  | { readonly type: 'stored-unshared'; readonly file: string }
  | { readonly type: 'end'; readonly id: number; readonly ending: FillEnding };

export type FromLocks =
  /** Without an assignment, another worker asks. Either way, the fill counts as stalled after `stallsInMs`. */
  | {
      readonly type: 'assigned';
      readonly id: number;
      readonly assignment: Assignment | undefined;
      readonly stallsInMs: number;
    }
  | {
      readonly type: 'growing';
      readonly id: number;
      readonly growing: GrowingFile;
      readonly outdatedAt: number | undefined;
    }
  | Relay
  /** What the worker that has the answer has reported of its body. */
  | { readonly type: 'silent' | 'flowing'; readonly id: number }
  /** A later fill has a newer answer. This one goes on for its visitors, and is neither joined nor kept. */
  | { readonly type: 'superseded'; readonly id: number }
  /** All other workers have taken the relayed part. */
  | { readonly type: 'relayed'; readonly id: number; readonly followers: number }
  | { readonly type: 'ended'; readonly id: number; readonly ending: FillEnding };

export type ToCoordinator =
  | { readonly type: 'kept-status'; readonly kept: KeptStatus }
  | ToLocks
  | {
      readonly type: 'flush';
      readonly id: number;
      readonly plan: FlushPlan;
      readonly fleetFlush: FleetFlush | undefined;
    }
  | { readonly type: 'acknowledge'; readonly step: number; readonly cacheClock: CacheClockState }
  | { readonly type: 'refetch-ended'; readonly files: readonly string[] }
  | { readonly type: 'purge'; readonly farm: string; readonly keys: readonly string[] }
  | { readonly type: 'stored'; readonly files: readonly Committed[] };

export type FromCoordinator =
  | { readonly type: 'kept-status'; readonly kept: KeptStatus }
  | FromLocks
  | { readonly type: 'clock'; readonly cacheClock: CacheClockState }
  /** For a worker that is new: when a whole docroot was last made stale, which its disk may have failed to record. */
  | { readonly type: 'outdated-all'; readonly plan: FlushPlan; readonly time: number }
  /** Requests for these docroots wait, until another such message leaves their docroot out. */
  | { readonly type: 'paused'; readonly docroots: readonly string[] }
  | { readonly type: 'flush-begins'; readonly step: number; readonly plans: readonly FlushPlan[] }
  | { readonly type: 'flush-ends'; readonly step: number; readonly time: number; readonly cacheClock: CacheClockState }
  | { readonly type: 'flushed'; readonly id: number; readonly result: FlushResult }
  | { readonly type: 'refetch-ended'; readonly files: readonly string[] };
