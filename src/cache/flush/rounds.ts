// Batches flushes, and keeps all workers in step with each batch. docs/architecture.md has the state diagram.

import type { Clock } from '../../base/clock.ts';
import { deferred } from '../../base/promises.ts';
import type { CacheClock } from '../cache-clock.ts';
import type { FlushResult, FromCoordinator } from '../messages.ts';
import type { FlushApplier } from './apply.ts';
import { type FlushPlan, outdatesAll } from './plan.ts';

/** A worker that takes longer than this to acknowledge a flush is ended: it could be serving what was flushed. */
const ACKNOWLEDGE_WITHIN_MS = 5000;
/** That time is counted in short timers, so that a stall of the primary itself uses up only one of them. */
const STEP_MS = 500;
/** Flushes that arrive during a round share the next, up to this many. */
const MAX_PLANS_PER_ROUND = 128;

export interface CacheWorker {
  /** Set while it compiles a configuration. Its silence is then no sign that it is stuck. */
  readonly isCompiling?: boolean;
  send(message: FromCoordinator): void;
  /** Kills the worker's process. `reason` is for the log. */
  kill(reason: string): void;
}

export interface RoundContext {
  readonly workers: ReadonlySet<CacheWorker>;
  readonly cacheClock: CacheClock;
  readonly clock: Clock;
  readonly applier: FlushApplier;
  onBegin(plans: readonly FlushPlan[]): void;
  leave(worker: CacheWorker): void;
}

/**
 * Carries flushes out in rounds, one at a time. A round has three steps, each finished by all before the next:
 * workers mark the fills that it overtakes; the disk is changed; workers learn what changed. Only then is it answered.
 */
export class FlushRounds {
  /** The plans of the round whose first two steps are under way. */
  underWay: readonly FlushPlan[] = [];
  private readonly queue: { readonly plan: FlushPlan; resolve(result: FlushResult): void }[] = [];
  /** The last plan of each kind that has made a whole docroot stale, by the statfiles that it touched. */
  readonly wholeDocrootFlushes = new Map<string, { readonly plan: FlushPlan; readonly time: number }>();
  private isRunning = false;
  private step = 0;
  private awaited = new Set<CacheWorker>();
  private onAcknowledged: (() => void) | undefined;

  constructor(private readonly context: RoundContext) {}

  flush(plan: FlushPlan): Promise<FlushResult> {
    const { promise, resolve } = deferred<FlushResult>();
    this.queue.push({ plan, resolve });
    if (!this.isRunning) void this.run();
    return promise;
  }

  acknowledge(worker: CacheWorker, step = this.step): void {
    if (step === this.step && this.awaited.delete(worker) && this.awaited.size === 0) this.onAcknowledged?.();
  }

  private async run(): Promise<void> {
    const { context } = this;
    this.isRunning = true;
    while (this.queue.length > 0) {
      const batch = this.queue.splice(0, MAX_PLANS_PER_ROUND);
      const plans = batch.map(({ plan }) => plan);
      this.underWay = plans;
      context.onBegin(plans);
      await this.tellAll((step) => ({ type: 'flush-begins', step, plans }));
      // The acknowledgements have brought each worker's latest stamp, so this is after every fill so far.
      const time = context.cacheClock.stampFlush();
      const results = await context.applier.apply(plans, time);
      this.underWay = [];
      for (const plan of plans)
        if (outdatesAll(plan)) this.wholeDocrootFlushes.set(plan.statfiles.join(), { plan, time });
      await this.tellAll((step) => ({ type: 'flush-ends', step, time, cacheClock: context.cacheClock.state }));
      for (const [index, result] of results.entries()) batch[index]?.resolve(result);
    }
    this.isRunning = false;
  }

  private tellAll(message: (step: number) => FromCoordinator): Promise<void> {
    const { workers, clock } = this.context;
    if (workers.size === 0) return Promise.resolve();
    const { promise, resolve } = deferred<void>();
    const step = ++this.step;
    let cancel: () => void;
    const wait = (leftMs: number): void => {
      cancel = clock.after(STEP_MS, () => {
        if ([...this.awaited].some(({ isCompiling }) => isCompiling)) wait(ACKNOWLEDGE_WITHIN_MS - STEP_MS);
        else if (leftMs > 0) wait(leftMs - STEP_MS);
        else this.killSilent();
      });
    };
    wait(ACKNOWLEDGE_WITHIN_MS - STEP_MS);
    this.awaited = new Set(workers);
    this.onAcknowledged = () => {
      cancel();
      resolve();
    };
    for (const worker of [...workers]) worker.send(message(step));
    return promise;
  }

  private killSilent(): void {
    for (const worker of [...this.awaited]) {
      worker.kill(`it did not acknowledge a flush or a reload within ${ACKNOWLEDGE_WITHIN_MS / 1000} s`);
      this.context.leave(worker);
    }
  }
}
