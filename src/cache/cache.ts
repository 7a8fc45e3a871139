// The entry point to the cache for one worker. It looks files up, starts or joins fills, and takes part in flushes.

import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { type Deferred, deferred } from '../base/promises.ts';
import { detach } from '../base/strings.ts';
import { TransientMap } from '../base/transient-map.ts';
import type { HeaderList } from '../http/headers.ts';
import type { Reason } from '../http/reasons.ts';
import { CacheClock, isAfterStamp } from './cache-clock.ts';
import { Fill, type FillContext, fillKey, isRenderFault } from './fill/fill.ts';
import { GroupCommit } from './fill/group-commit.ts';
import { FillLocks, type LockHolder } from './fill/locks.ts';
import type { FillResult, Waiter } from './fill/waiter.ts';
import { FlushMatcher, strongestEffect } from './flush/matcher.ts';
import type { FlushPlan } from './flush/plan.ts';
import type { Slot } from './layout/slot.ts';
import type {
  FillEnding,
  FleetFlush,
  FlushResult,
  FromCoordinator,
  FromLocks,
  ToCoordinator,
  ToLocks,
} from './messages.ts';
import type { Committed, Fetched } from './store/commit.ts';
import type { KeptStatus } from './store/kept-statuses.ts';
import { Prefetcher } from './store/prefetch.ts';
import { entryOnDisk, Store } from './store/store.ts';

/** For this long after an uncacheable answer, requests for the URL do not wait for each other. */
const UNCACHEABLE_MEMO_MS = 10_000;
/** Stored files are reported to the coordinator together, this long after the first. */
const REPORT_STORED_AFTER_MS = 100;

export interface CacheOptions {
  readonly clock: Clock;
  readonly notify: Notify;
  readonly memoryBytes: number;
  /** If it is the only worker, it assigns fills itself, which saves each miss a round trip to the primary. */
  readonly isOnlyWorker: boolean;
  toCoordinator(message: ToCoordinator): void;
}

interface LocalFill {
  readonly fill: Fill;
  /** The headers of the request that started it. */
  readonly asked: HeaderList;
  /** Whether it holds the file's lock, so that other workers can wait for it. */
  isShared: boolean;
}

/** Owns one worker's store and fills, and exchanges their messages with the coordinator. */
export class Cache implements FillContext {
  readonly store: Store;
  readonly prefetcher: Prefetcher;
  readonly clock: Clock;
  readonly notify: Notify;
  readonly groupCommit = new GroupCommit();
  private readonly ownLocks: FillLocks | undefined;
  private readonly asLockHolder: LockHolder = { send: (message) => this.receive(message) };
  private readonly fills = new TransientMap<number, LocalFill>();
  private readonly joinable = new TransientMap<string, Fill>();
  /** The flushes that have begun and not ended. */
  private flushing: readonly FlushMatcher[] = [];
  private readonly awaitedFlushes = new Map<number, (result: FlushResult) => void>();
  private readonly recentlyUncacheable = new LRUCache<string, { readonly reason: Reason; readonly until: number }>({
    max: 10_000,
    maxSize: 2_000_000,
    sizeCalculation: (_, key) => key.length,
  });
  private pause: { readonly docroots: readonly string[]; readonly ended: Deferred<void> } | undefined;
  private unreported: Committed[] = [];
  private serial = 0;

  constructor(private readonly options: CacheOptions) {
    const cacheClock = new CacheClock(options.clock);
    this.clock = options.clock;
    this.notify = options.notify;
    this.store = new Store(cacheClock, options.memoryBytes, (file) => this.reportStoredSoon(file), options.notify);
    this.prefetcher = new Prefetcher(this.store, options.clock, options.notify);
    this.ownLocks = options.isOnlyWorker ? new FillLocks(this.clock, cacheClock) : undefined;
  }

  get isFlushing(): boolean {
    return this.flushing.length > 0;
  }

  /** Undefined unless a reload is changing how the docroot is protected. Until it resolves, the docroot must not be used. */
  endOfPause({ docroot }: Slot): Promise<void> | undefined {
    return this.pause?.docroots.includes(docroot) ? this.pause.ended.promise : undefined;
  }

  /** Asks the primary to purge these keys from a farm's CDNs, apart from any flush. */
  purgeCdn(farm: string, keys: readonly string[]): void {
    this.options.toCoordinator({ type: 'purge', farm, keys });
  }

  /** Resolves once no worker can serve what the plan outdates. */
  flush(plan: FlushPlan, fleetFlush?: FleetFlush): Promise<FlushResult> {
    const id = ++this.serial;
    const { promise, resolve } = deferred<FlushResult>();
    this.awaitedFlushes.set(id, resolve);
    this.options.toCoordinator({ type: 'flush', id, plan, fleetFlush });
    return promise;
  }

  /** Tells every worker to stop serving the old copies of these files, whose re-fetch has ended. */
  endRefetch(files: readonly string[]): void {
    this.options.toCoordinator({ type: 'refetch-ended', files });
  }

  /** After a flush or a reload, what could not be cached may now be. */
  forgetUncacheable(): void {
    if (this.recentlyUncacheable.size > 0) this.recentlyUncacheable.clear();
  }

  /** Why the URL's last answer could not be stored, if that was a moment ago. */
  recentUncacheableReason(slot: Slot): Reason | undefined {
    const found = this.recentlyUncacheable.size > 0 ? this.recentlyUncacheable.get(slot.file) : undefined;
    return found && found.until > this.clock.monotonic() ? found.reason : undefined;
  }

  /** Whether this worker has a fill for the slot that is being answered, or that a waiter has lately joined. */
  hasActiveFill(slot: Slot, asker: Pick<Waiter, 'headers' | 'rendersId'>, withinMs: number): boolean {
    return this.joinable.get(fillKey(slot, asker))?.isActiveWithin(withinMs) ?? false;
  }

  /** Joins the fill under way for the slot, here or in another worker, or starts one. It must have started after `startedAfter`. */
  join(slot: Slot, waiter: Waiter, mayShare: boolean, startedAfter = 0): Promise<FillResult> {
    const { cacheClock } = this.store;
    const key = fillKey(slot, waiter);
    const underWay = mayShare ? this.joinable.get(key) : undefined;
    if (!this.isFlushing) underWay?.noticeChangesByHand();
    if (underWay?.mayBeJoined(startedAfter, cacheClock.now())) return underWay.wait(waiter);
    const fill = new Fill(++this.serial, key, slot, waiter, this);
    const result = fill.wait(waiter);
    this.fills.set(fill.id, { fill, asked: waiter.headers, isShared: mayShare });
    if (mayShare) {
      this.joinable.set(key, fill);
      // The fill that was turned down above may still hold the lock, so only a later one may be joined by this claim.
      const tooOld = underWay?.isDiscarded
        ? cacheClock.now()
        : Math.max(underWay?.startedAt ?? 0, underWay?.outdatedAt ?? 0);
      this.tellLocks(fill, {
        type: 'claim',
        id: fill.id,
        key,
        dependencies: fill.dependencies,
        startedAfter: Math.max(startedAfter, tooOld),
      });
    } else fill.ask({ startedAt: cacheClock.stamp(), needsLaterLastModified: true, isRetry: false });
    return result;
  }

  receive(message: FromCoordinator): void {
    const { store } = this;
    if ('cacheClock' in message) store.cacheClock.catchUp(message.cacheClock);
    switch (message.type) {
      case 'flush-begins':
        this.beginFlushes(message.plans);
        break;
      case 'flush-ends':
        store.flushed(this.flushing, message.time);
        this.flushing = [];
        this.forgetUncacheable();
        break;
      case 'outdated-all':
        store.freshness.flushed(message.plan, message.time);
        break;
      case 'paused':
        this.pause?.ended.resolve();
        this.pause = message.docroots.length > 0 ? { docroots: message.docroots, ended: deferred() } : undefined;
        break;
      case 'flushed':
        this.awaitedFlushes.get(message.id)?.(message.result);
        this.awaitedFlushes.delete(message.id);
        break;
      case 'refetch-ended':
        store.endRefetch(message.files);
        break;
      case 'kept-status':
        store.statuses.keep(message.kept);
        break;
      case 'assigned':
        this.onAssigned(message);
        break;
      case 'growing':
        this.fills.get(message.id)?.fill.follow(message.growing, message.outdatedAt);
        break;
      case 'relay':
        void this.fills.get(message.id)?.fill.takeRelayed(message);
        break;
      case 'relayed':
        this.fills.get(message.id)?.fill.onRelayed?.(message.followers);
        break;
      case 'silent':
      case 'flowing':
      case 'superseded':
        this.onProgress(message);
        break;
      case 'ended':
        this.fills.get(message.id)?.fill.endElsewhere(message.ending);
    }
    if (!('step' in message)) return;
    // The coordinator must know of every stored file before it looks for those that a flush deletes.
    this.reportStored();
    this.options.toCoordinator({ type: 'acknowledge', step: message.step, cacheClock: store.cacheClock.state });
  }

  save({ slot, isDiscarded }: Fill, fetched: Fetched, vary: readonly string[], asked: HeaderList): boolean {
    // A flush under way could still delete the sidecars of a file that was stored now.
    if (isDiscarded || this.flushing.some((matcher) => matcher.changes(slot.file))) return false;
    try {
      return this.store.save(slot, fetched, vary, asked);
    } catch (error) {
      this.onDiskError(slot, error);
      return false;
    }
  }

  keepStatus(kept: KeptStatus): void {
    this.store.statuses.keep(kept);
    this.recentlyUncacheable.delete(kept.dependencies.file);
    if (!this.options.isOnlyWorker) this.options.toCoordinator({ type: 'kept-status', kept });
  }

  /** Deletes the cached copy, if an answer that could not be stored shows that the page is gone or private. */
  removeIfGone(slot: Slot, asked: HeaderList, status: number, askedAt: number): void {
    if (status >= 400 && ![401, 403, 404, 410].includes(status)) return;
    const entry = entryOnDisk(this.store.lookUp(slot, asked));
    if (!entry || isAfterStamp(entry.fetchedAt, askedAt)) return;
    try {
      this.store.remove(entry);
    } catch (error) {
      this.notify('warn', `cannot remove ${entry.path}: ${describeError(error)}`, 'docroot');
    }
  }

  tellLocks({ id }: Fill, message: ToLocks): boolean {
    const isShared = this.fills.get(id)?.isShared ?? false;
    if (isShared) this.sendToLocks(message);
    return isShared;
  }

  closeToNewWaiters(fill: Fill): void {
    if (this.joinable.get(fill.key) === fill) this.joinable.delete(fill.key);
  }

  unshare(fill: Fill, ending: FillEnding = { kind: 'withdrawn' }): void {
    const local = this.fills.get(fill.id);
    this.closeToNewWaiters(fill);
    this.tellLocks(fill, { type: 'end', id: fill.id, ending });
    if (local) local.isShared = false;
  }

  onDiskError({ docroot }: Slot, error: unknown): void {
    this.notify(
      'warn',
      `cannot write to ${docroot}, so pages are served without being cached: ${describeError(error)}`,
      'docroot',
    );
  }

  onEnd(fill: Fill, ending: FillEnding): void {
    const { slot } = fill;
    const wasOvertaken = fill.isDiscarded || fill.outdatedAt !== undefined;
    if (ending.kind === 'complete') {
      this.recentlyUncacheable.delete(slot.file);
      if (ending.stored && !fill.isDownloading) this.store.forget(slot);
      if (ending.stored && !this.fills.get(fill.id)?.isShared)
        this.sendToLocks({ type: 'stored-unshared', file: slot.file });
    } else if (ending.kind === 'uncacheable' && !isRenderFault(ending.status) && !wasOvertaken) {
      this.recentlyUncacheable.set(detach(slot.file), {
        reason: ending.reason,
        until: this.clock.monotonic() + UNCACHEABLE_MEMO_MS,
      });
    }
    this.unshare(fill, ending);
    this.fills.delete(fill.id);
  }

  private sendToLocks(message: ToLocks): void {
    if (this.ownLocks) this.ownLocks.receive(this.asLockHolder, message);
    else this.options.toCoordinator(message);
  }

  private onAssigned({ id, assignment, stallsInMs }: FromLocks & { type: 'assigned' }): void {
    const local = this.fills.get(id);
    if (!local) return;
    const { fill, asked } = local;
    fill.reportStallAfter(stallsInMs);
    if (!assignment) return;
    // Another worker may have stored the file between our miss and our getting the lock.
    const isStored = !this.ownLocks && !assignment.isRetry && this.store.lookUp(fill.slot, asked).reason === 'cached';
    if (isStored) fill.end({ kind: 'withdrawn' });
    else fill.ask(assignment);
  }

  private onProgress({ type, id }: FromLocks): void {
    const fill = this.fills.get(id)?.fill;
    if (!fill) return;
    if (type === 'superseded') this.discard(fill);
    else fill.isSilent = type === 'silent';
  }

  private discard(fill: Fill): void {
    fill.isDiscarded = true;
    this.closeToNewWaiters(fill);
  }

  private beginFlushes(plans: readonly FlushPlan[]): void {
    const { store } = this;
    this.flushing = plans.map((plan) => new FlushMatcher(plan));
    this.ownLocks?.overtake(this.flushing);
    for (const { spared } of plans) store.beginRefetch(spared);
    for (const { fill } of this.fills.values()) {
      const how = strongestEffect(this.flushing, fill.dependencies);
      if (how === 'store-stale') fill.markOutdated(store.cacheClock.stamp());
      else if (how === 'discard') this.discard(fill);
    }
  }

  private reportStoredSoon(file: Committed): void {
    if (this.unreported.push(file) === 1) setTimeout(() => this.reportStored(), REPORT_STORED_AFTER_MS).unref();
  }

  private reportStored(): void {
    const files = this.unreported;
    this.unreported = [];
    if (files.length > 0) this.options.toCoordinator({ type: 'stored', files });
  }
}
