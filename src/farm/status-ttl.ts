// `/statusTTL`: which requests it applies to, under which key their answers are kept, and serving those answers.

import { answerKey } from '../cache/fill/fill.ts';
import type { Waiter } from '../cache/fill/waiter.ts';
import { RECHECK_MS } from '../cache/layout/disk.ts';
import type { Slot } from '../cache/layout/slot.ts';
import type { FoundStatus } from '../cache/store/kept-statuses.ts';
import type { FarmConfig } from '../config/any/model.ts';
import type { Reply, Request } from '../http/message.ts';
import { noteSources } from './cdn-headers.ts';
import type { Farm } from './farm.ts';
import { withoutIgnoredParameters } from './query.ts';

/** A protected page's status depends on who asks, so it is never kept. */
export function mayKeepStatuses({ cache, sessionManagement }: FarmConfig, isProtected: boolean): boolean {
  return cache.statusTtl.size > 0 && !isProtected && !sessionManagement;
}

/**
 * A render writes the visitor's host and scheme into its redirects. The forwarded headers are joined by a line end,
 * which neither can hold.
 */
function statusKey(slot: Slot, { headers, host, scheme }: Request): string {
  return `${answerKey(slot, headers)}\n${scheme} ${host.authority} ${headers.get('x-forwarded-proto') ?? ''}\n${headers.get('x-forwarded-host') ?? ''}`;
}

/** Finds the kept answer for one request. */
export class StatusTtlLookup {
  private identity: Waiter['statusIdentity'];

  constructor(
    private readonly farm: Farm,
    private readonly request: Request,
    private readonly slot: Slot,
  ) {}

  /** The key and query under which its answer is kept. They are made on first use, since a hit needs neither. */
  get statusIdentity(): NonNullable<Waiter['statusIdentity']> {
    const { slot, request } = this;
    this.identity ??= {
      key: statusKey(slot, request),
      query: withoutIgnoredParameters(slot.config, request.url).query,
    };
    return this.identity;
  }

  /** For before the docroot has been looked at. Like a hit, a kept answer is compared with the disk once a second. */
  answerWithoutDisk(): Reply | undefined {
    const { store } = this.farm.services.cache;
    if (store.statuses.count === 0 || this.request.purpose === 'refetch' || store.indexed(this.slot)) return undefined;
    const kept = this.find();
    return kept && store.cacheClock.now() - kept.absentAt < RECHECK_MS ? this.deliver(kept) : undefined;
  }

  /** For when the docroot has no usable file. `isAbsent` says that it has no stale one either. */
  answer(isAbsent: boolean): Reply | undefined {
    const kept = this.find();
    if (kept && isAbsent) kept.absentAt = this.farm.services.cache.store.cacheClock.now();
    return kept && this.deliver(kept);
  }

  private find(): FoundStatus | undefined {
    const { statuses, cacheClock } = this.farm.services.cache.store;
    const { key, query } = this.statusIdentity;
    return statuses.find(key, this.slot, query, cacheClock.now());
  }

  private deliver({ reply, tags, governing }: FoundStatus): Reply {
    const { notes } = this.request;
    notes.outcome = 'hit';
    notes.reason = 'kept-status';
    notes.isKeptStatus = true;
    if (this.farm.cdn) noteSources(notes, this.slot, tags, this.farm.services.cache.store.statfilesInForce(governing));
    return reply;
  }
}
