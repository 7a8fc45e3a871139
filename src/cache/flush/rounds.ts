import type { Clock } from '../../base/clock.ts';
import { deferred } from '../../base/promises.ts';
import type { FlushResult, FromHub } from '../messages.ts';
import type { Timeline } from '../timeline.ts';
import type { FlushApplier } from './apply.ts';
import type { FlushPlan } from './plan.ts';

/** A worker that takes longer than this to acknowledge a flush is ended: it could be serving what was flushed. */
const ACKNOWLEDGE_WITHIN_MS = 5000;
/** That time is counted in steps, so that however long the primary itself is held up, it costs a worker only one. */
const STEP_MS = 500;
/** Flushes that arrive during a round share the next, up to this many. */
const MOST_PLANS_PER_ROUND = 128;

export interface Member {
  send(message: FromHub): void;
  /** Ends the member at once. */
  expel(): void;
}

export interface RoundHost {
  readonly members: ReadonlySet<Member>;
  readonly timeline: Timeline;
  readonly clock: Clock;
  readonly applier: FlushApplier;
  onBegin(plans: readonly FlushPlan[]): void;
  leave(member: Member): void;
}

/**
 * Carries flushes out in rounds, one at a time. A round has three steps, each finished by all before the next:
 * workers mark the fills that it overtakes; the disk is changed; workers learn what changed. Only then is it answered.
 */
export class FlushRounds {
  /** The plans of the round whose first two steps are under way. */
  underWay: readonly FlushPlan[] = [];
  private readonly queue: { readonly plan: FlushPlan; resolve(result: FlushResult): void }[] = [];
  private isRunning = false;
  private step = 0;
  private awaited = new Set<Member>();
  private onAcknowledged: (() => void) | undefined;

  constructor(private readonly host: RoundHost) {}

  flush(plan: FlushPlan): Promise<FlushResult> {
    const { promise, resolve } = deferred<FlushResult>();
    this.queue.push({ plan, resolve });
    if (!this.isRunning) void this.run();
    return promise;
  }

  acknowledge(member: Member, step = this.step): void {
    if (step === this.step && this.awaited.delete(member) && this.awaited.size === 0) this.onAcknowledged?.();
  }

  private async run(): Promise<void> {
    const { host } = this;
    this.isRunning = true;
    while (this.queue.length > 0) {
      const batch = this.queue.splice(0, MOST_PLANS_PER_ROUND);
      const plans = batch.map(({ plan }) => plan);
      this.underWay = plans;
      host.onBegin(plans);
      await this.tellAll((step) => ({ type: 'flush-begins', step, plans }));
      // The acknowledgements have brought each worker's latest stamp, so this is after every fill so far.
      const time = host.timeline.stampFlush();
      const results = await host.applier.apply(plans, time);
      this.underWay = [];
      await this.tellAll((step) => ({ type: 'flush-ends', step, time, timeline: host.timeline.state }));
      for (const [index, result] of results.entries()) batch[index]?.resolve(result);
    }
    this.isRunning = false;
  }

  private tellAll(message: (step: number) => FromHub): Promise<void> {
    const { members, clock } = this.host;
    if (members.size === 0) return Promise.resolve();
    const { promise, resolve } = deferred<void>();
    const step = ++this.step;
    let cancel: () => void;
    const wait = (leftMs: number): void => {
      cancel = clock.after(STEP_MS, () => (leftMs > 0 ? wait(leftMs - STEP_MS) : this.expelSilent()));
    };
    wait(ACKNOWLEDGE_WITHIN_MS - STEP_MS);
    this.awaited = new Set(members);
    this.onAcknowledged = () => {
      cancel();
      resolve();
    };
    for (const member of [...members]) member.send(message(step));
    return promise;
  }

  private expelSilent(): void {
    for (const member of [...this.awaited]) {
      member.expel();
      this.host.leave(member);
    }
  }
}
