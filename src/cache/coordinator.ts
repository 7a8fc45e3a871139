// The primary's side of the cache. It receives the workers' messages, and hands them to the fill locks or the flush
// rounds.

import type { Clock } from '../base/clock.ts';
import type { CacheClock } from './cache-clock.ts';
import { FillLocks } from './fill/locks.ts';
import { FlushApplier } from './flush/apply.ts';
import { FlushMatcher } from './flush/matcher.ts';
import { type FlushPlan, planRemoval } from './flush/plan.ts';
import { type CacheWorker, FlushRounds, type RoundContext } from './flush/rounds.ts';
import type { Trash } from './flush/trash.ts';
import type { FleetFlush, FlushResult, FromCoordinator, ToCoordinator } from './messages.ts';
import type { Committed } from './store/commit.ts';

export interface CoordinatorListener {
  stored(file: Committed): void;
  /** Tells the fleet, if there is one. False if that failed. */
  share(fleetFlush: FleetFlush): Promise<boolean>;
  purge(farm: string, keys: readonly string[]): void;
  /** For a flush that this node took, which is applied and shared when `done` resolves. Its answer waits for this. */
  onFlushAccepted(plan: FlushPlan, done: Promise<unknown>): Promise<void>;
}

/** In the primary: the one place where flushes are carried out and fills are assigned, for all workers. */
export class CacheCoordinator implements RoundContext {
  readonly workers = new Set<CacheWorker>();
  readonly applier: FlushApplier;
  private readonly locks: FillLocks;
  private readonly rounds = new FlushRounds(this);
  /** The files that each worker has yet to fetch again, with the flush that spared them. */
  private readonly refetching = new Map<CacheWorker, Map<string, FlushPlan>>();
  private paused: readonly string[] = [];

  constructor(
    readonly clock: Clock,
    readonly cacheClock: CacheClock,
    trash: Trash,
    private readonly listener: CoordinatorListener,
  ) {
    this.locks = new FillLocks(clock, cacheClock);
    this.applier = new FlushApplier(cacheClock, clock, trash);
  }

  join(worker: CacheWorker): void {
    this.workers.add(worker);
    worker.send({ type: 'clock', cacheClock: this.cacheClock.state });
    for (const flush of this.rounds.wholeDocrootFlushes.values()) worker.send({ type: 'outdated-all', ...flush });
    if (this.paused.length > 0) worker.send({ type: 'paused', docroots: this.paused });
    if (this.rounds.underWay.length > 0) worker.send({ type: 'flush-begins', step: 0, plans: this.rounds.underWay });
  }

  leave(worker: CacheWorker): void {
    if (!this.workers.delete(worker)) return;
    this.locks.leave(worker);
    this.applier.listings.forget();
    this.rounds.acknowledge(worker);
    // The dead worker was to fetch these files again. Nobody else will, so their old copies are deleted.
    const byPlan = new Map<FlushPlan, string[]>();
    for (const [file, plan] of this.refetching.get(worker) ?? [])
      if (!byPlan.get(plan)?.push(file)) byPlan.set(plan, [file]);
    this.refetching.delete(worker);
    for (const [plan, files] of byPlan)
      void this.flush(planRemoval(plan, files)).then(() => this.broadcast({ type: 'refetch-ended', files }));
  }

  receive(worker: CacheWorker, message: ToCoordinator): void {
    if (!this.workers.has(worker)) return;
    switch (message.type) {
      case 'flush':
        this.noteRefetches(worker, message.plan);
        void this.flushAndShare(message.plan, message.fleetFlush).then((result) =>
          worker.send({ type: 'flushed', id: message.id, result }),
        );
        return;
      case 'acknowledge':
        this.cacheClock.catchUp(message.cacheClock);
        this.rounds.acknowledge(worker, message.step);
        return;
      case 'refetch-ended':
        for (const file of message.files) this.refetching.get(worker)?.delete(file);
        this.broadcast(message);
        return;
      case 'kept-status':
        for (const other of this.workers) if (other !== worker) other.send(message);
        return;
      case 'purge':
        this.listener.purge(message.farm, message.keys);
        return;
      case 'stored':
        for (const file of message.files) {
          this.applier.listings.stored(file.path);
          this.listener.stored(file);
        }
        return;
      default:
        this.locks.receive(worker, message);
    }
  }

  /** Resolves once no worker can serve what the plan outdates. */
  flush(plan: FlushPlan): Promise<FlushResult> {
    return this.rounds.flush(plan);
  }

  /** Holds the requests for these docroots back during `work`. Messages keep their order, so no worker need answer. */
  async whilePaused(docroots: readonly string[], work: () => Promise<void>): Promise<void> {
    if (docroots.length === 0) return work();
    // An empty flush kills a worker that is stuck, which would otherwise prolong the pause for all the others.
    await Promise.all(docroots.map((docroot) => this.flush(planRemoval({ docroot, mode: 0o644 }, []))));
    this.paused = docroots;
    this.broadcast({ type: 'paused', docroots });
    try {
      await work();
    } finally {
      this.paused = [];
      this.broadcast({ type: 'paused', docroots: [] });
    }
  }

  /** Call it after a docroot's clock mark has moved the cache's clock forward. */
  shareCacheClock(): void {
    this.broadcast({ type: 'clock', cacheClock: this.cacheClock.state });
  }

  onBegin(plans: readonly FlushPlan[]): void {
    this.locks.overtake(plans.map((plan) => new FlushMatcher(plan)));
  }

  private broadcast(message: FromCoordinator): void {
    for (const worker of this.workers) worker.send(message);
  }

  private noteRefetches(worker: CacheWorker, plan: FlushPlan): void {
    if (plan.spared.length === 0) return;
    const files = this.refetching.get(worker) ?? new Map<string, FlushPlan>();
    for (const file of plan.spared) files.set(file, plan);
    this.refetching.set(worker, files);
  }

  private async flushAndShare(plan: FlushPlan, fleetFlush: FleetFlush | undefined): Promise<FlushResult> {
    const done = Promise.all([this.flush(plan), !fleetFlush || this.listener.share(fleetFlush)]);
    if (fleetFlush) await this.listener.onFlushAccepted(plan, done);
    const [result, isShared] = await done;
    return isShared ? result : { ...result, unshared: true };
  }
}
