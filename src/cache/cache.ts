import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import { deferred } from '../base/promises.ts';
import type { HeaderList } from '../http/headers.ts';
import { removeCached } from './commit.ts';
import { Fill, type FillContext, type FillNews, fillKey, isRenderFault, type Waiter } from './fill.ts';
import { deletes, type FlushPlan, overtaking } from './flush-plan.ts';
import type { Announcement, Ending, FlushResult, FromHub, Growing, ToHub } from './messages.ts';
import type { Slot } from './slot.ts';
import { Store } from './store.ts';

/** For this long after an uncacheable answer, requests for the URL do not wait for each other. */
const UNCACHEABLE_MEMO_MS = 10_000;

interface Claim {
  readonly fill: Fill;
  /** The headers of the request that started it. */
  readonly asked: HeaderList;
  /** Whether the hub knows of it, so that other requests can join it. */
  readonly shared: boolean;
  hasAsked: boolean;
}

/** One worker's view of the cache: its store, its fills, and its line to the hub. */
export class Cache implements FillContext {
  readonly store: Store;
  private readonly claims = new Map<number, Claim>();
  private readonly joinable = new Map<string, Fill>();
  private readonly flushing = new Map<number, FlushPlan>();
  private readonly awaited = new Map<number, (result: FlushResult) => void>();
  private readonly uncacheableUntil = new LRUCache<string, number>({
    max: 10_000,
    maxSize: 2_000_000,
    sizeCalculation: (_, key) => key.length,
  });
  private serial = 0;

  constructor(
    readonly clock: Clock,
    readonly notify: Notify,
    memoryBytes: number,
    private readonly send: (message: ToHub) => void,
  ) {
    this.store = new Store(clock, memoryBytes);
  }

  /** Resolves once no worker can serve what the plan outdates. */
  flush(plan: FlushPlan, announcement?: Announcement): Promise<FlushResult> {
    const id = ++this.serial;
    const { promise, resolve } = deferred<FlushResult>();
    this.awaited.set(id, resolve);
    this.send({ type: 'flush', id, plan, announcement });
    return promise;
  }

  /** Ends the standing-in of old copies, in every worker. */
  release(files: readonly string[]): void {
    this.send({ type: 'release', files });
  }

  /** After a flush or a reload, what could not be cached may now be. */
  forgetVerdicts(): void {
    this.uncacheableUntil.clear();
  }

  wasUncacheable(slot: Slot): boolean {
    return (this.uncacheableUntil.get(slot.file) ?? 0) > this.clock.now();
  }

  isFilling(slot: Slot, asked: HeaderList): boolean {
    return this.joinable.has(fillKey(slot, asked));
  }

  /** Joins the fill under way for the slot, here or in another worker, or starts one. */
  join(slot: Slot, waiter: Waiter, mayShare: boolean): Promise<FillNews> {
    const key = fillKey(slot, waiter.headers);
    const underWay = mayShare ? this.joinable.get(key) : undefined;
    if (underWay && underWay.spool.diskError === undefined) return underWay.wait(waiter);
    const fill = new Fill(++this.serial, key, slot, waiter, this);
    const news = fill.wait(waiter);
    const shared = mayShare && !underWay;
    this.claims.set(fill.id, { fill, asked: waiter.headers, shared, hasAsked: !shared });
    if (shared) {
      this.joinable.set(key, fill);
      this.send({ type: 'claim', id: fill.id, key, stake: fill.stake });
    } else fill.ask(false);
    return news;
  }

  receive(message: FromHub): void {
    switch (message.type) {
      case 'flush-begins':
        this.beginFlush(message.flush, message.plan);
        break;
      case 'flush-ends':
        this.flushing.delete(message.flush);
        this.store.timeline.flushed(message.time);
        this.forgetVerdicts();
        break;
      case 'flushed':
        this.awaited.get(message.id)?.(message.result);
        this.awaited.delete(message.id);
        break;
      case 'release':
        this.store.release(message.files);
        break;
      case 'assigned':
        this.onAssigned(message);
        break;
      case 'growing':
        this.claims.get(message.id)?.fill.follow(message.growing);
        break;
      case 'ended':
        this.onEndedElsewhere(message.id, message.ending);
    }
    if ('round' in message)
      this.send({ type: 'acknowledge', round: message.round, stamp: this.store.timeline.stamp() });
  }

  /** After an answer that could not be stored: if it shows that the page is gone or no longer public, so is its copy. */
  disown(slot: Slot, asked: HeaderList, status: number, askedAt: number): void {
    if (status >= 400 && ![401, 403, 404, 410].includes(status)) return;
    const found = this.store.lookUp(slot, asked);
    if (!('entry' in found) || found.entry.modifiedAt > askedAt) return;
    const { file } = found.entry;
    this.store.forget(file);
    try {
      removeCached(file);
    } catch (error) {
      this.notify('warn', `cannot remove ${file}: ${describeError(error)}`, 'docroot');
    }
  }

  isBeingDeleted(file: string): boolean {
    for (const plan of this.flushing.values()) if (deletes(plan, file) || plan.spared.includes(file)) return true;
    return false;
  }

  onStalled({ id }: Fill): void {
    this.send({ type: 'stalled', id });
  }

  onResponding({ id }: Fill): void {
    if (this.claims.get(id)?.shared) this.send({ type: 'responding', id });
  }

  onGrowing({ id }: Fill, growing: Growing): void {
    if (this.claims.get(id)?.shared) this.send({ type: 'growing', id, growing });
  }

  onEnd(fill: Fill, ending: Ending): void {
    const { id, slot } = fill;
    const shared = this.claims.get(id)?.shared;
    this.claims.delete(id);
    this.close(fill);
    if (ending.kind === 'complete') {
      this.uncacheableUntil.delete(slot.file);
      if (ending.stored) this.store.forget(slot.file);
      if (ending.stored && fill.isDownloading) this.send({ type: 'stored', docroot: slot.docroot, size: ending.size });
    } else if (ending.kind === 'uncacheable' && !isRenderFault(ending.status) && fill.overtaken.size === 0) {
      this.uncacheableUntil.set(slot.file, this.clock.now() + UNCACHEABLE_MEMO_MS);
    }
    if (shared) this.send({ type: 'end', id, ending });
  }

  private onAssigned({ id, asks, owns, stallsInMs }: FromHub & { type: 'assigned' }): void {
    const claim = this.claims.get(id);
    if (!claim) return;
    const { fill, asked } = claim;
    const isRetry = claim.hasAsked || !owns;
    fill.reportStallAfter(stallsInMs);
    if (!asks) return;
    claim.hasAsked = true;
    // Another worker may have stored it between our miss and our claim.
    if (!isRetry && this.store.lookUp(fill.slot, asked).reason === 'cached') fill.end({ kind: 'withdrawn' });
    else fill.ask(isRetry);
  }

  private onEndedElsewhere(id: number, ending: Ending): void {
    const fill = this.claims.get(id)?.fill;
    // Two workers' requests may have been answered at the same moment; each then finishes its own.
    if (!fill?.isDownloading) fill?.end(ending);
  }

  private beginFlush(flush: number, plan: FlushPlan): void {
    this.flushing.set(flush, plan);
    this.store.hold(plan.spared, this.store.timeline.stamp());
    for (const { fill } of this.claims.values()) {
      const how = overtaking(plan, fill.stake);
      if (!how) continue;
      fill.overtaken.add(how);
      this.close(fill);
    }
  }

  /** No further request joins it. */
  private close(fill: Fill): void {
    if (this.joinable.get(fill.key) === fill) this.joinable.delete(fill.key);
  }
}
