import type { Clock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import { FillLocks } from './fill-locks.ts';
import { applyFlush } from './flush-disk.ts';
import { type FlushPlan, overtaking } from './flush-plan.ts';
import type { Announcement, FlushResult, FromHub, ToHub } from './messages.ts';
import { TICK_MS } from './timeline.ts';

/** A worker that takes longer than this to acknowledge a flush is ended: it could be serving what was flushed. */
const ACKNOWLEDGE_WITHIN_MS = 5000;

const BLOCK_BYTES = 4096;

export interface Member {
  send(message: FromHub): void;
  /** Ends the member at once. */
  expel(): void;
}

export interface HubListener {
  /** With what the file and its sidecar are likely to take on disk. */
  stored(docroot: string, bytes: number): void;
  /** Tells the fleet, if there is one. False if that failed. */
  share(announcement: Announcement): Promise<boolean>;
}

interface Round {
  readonly waitingFor: Set<Member>;
  finish(): void;
}

/** The one place where flushes are carried out and fills are assigned, for all workers. */
export class Hub {
  private readonly members = new Set<Member>();
  private readonly locks: FillLocks;
  private readonly rounds = new Map<number, Round>();
  private readonly flushing = new Map<number, FlushPlan>();
  private serial = 0;
  private latestStamp = 0;

  constructor(
    private readonly clock: Clock,
    private readonly listener: HubListener,
  ) {
    this.locks = new FillLocks(clock);
  }

  join(member: Member): void {
    this.members.add(member);
    for (const [flush, plan] of this.flushing) member.send({ type: 'flush-begins', round: 0, flush, plan });
  }

  leave(member: Member): void {
    this.locks.leave(member);
    this.members.delete(member);
    for (const round of this.rounds.keys()) this.acknowledge(member, round);
  }

  receive(member: Member, message: ToHub): void {
    if (!this.members.has(member)) return;
    switch (message.type) {
      case 'flush':
        void this.flushAndShare(message.plan, message.announcement).then((result) =>
          member.send({ type: 'flushed', id: message.id, result }),
        );
        return;
      case 'acknowledge':
        this.latestStamp = Math.max(this.latestStamp, message.stamp);
        this.acknowledge(member, message.round);
        return;
      case 'release':
        for (const each of this.members) each.send(message);
        return;
      case 'stored':
        this.listener.stored(message.docroot, (Math.ceil(message.size / BLOCK_BYTES) + 1) * BLOCK_BYTES);
        return;
      case 'claim':
        // A fill that a flush under way has overtaken is still listed until every worker has heard of that flush.
        this.locks.claim(member, message.id, message.key, message.stake, (stake) =>
          [...this.flushing.values()].some((plan) => overtaking(plan, stake)),
        );
        return;
      case 'stalled':
        this.locks.stalled(member, message.id);
        return;
      case 'responding':
        this.locks.responding(member, message.id);
        return;
      case 'growing':
        this.locks.growing(member, message.id, message.growing);
        return;
      case 'end':
        this.locks.end(member, message.id, message.ending);
    }
  }

  /**
   * Three steps, each finished by all before the next: workers give up the fills that the flush overtakes; the disk
   * is changed; workers distrust what they hold in memory. Only then may the flush be answered.
   */
  async flush(plan: FlushPlan): Promise<FlushResult> {
    const flush = ++this.serial;
    this.flushing.set(flush, plan);
    await this.tellAll((round) => ({ type: 'flush-begins', round, flush, plan }));
    this.locks.close((stake) => overtaking(plan, stake) !== undefined);
    // After every fill so far, whatever the clock has done since.
    const time = Math.max(this.clock.now(), this.latestStamp) + TICK_MS;
    this.latestStamp = time;
    const result = await applyFlush(plan, time).then(
      (deleted): FlushResult => ({ deleted, tagged: plan.tags.some(({ inUse }) => inUse) }),
      (error): FlushResult => ({ deleted: 0, problem: describeError(error) }),
    );
    this.flushing.delete(flush);
    await this.tellAll((round) => ({ type: 'flush-ends', round, flush, time }));
    return result;
  }

  private async flushAndShare(plan: FlushPlan, announcement: Announcement | undefined): Promise<FlushResult> {
    const [result, isShared] = await Promise.all([
      this.flush(plan),
      !announcement || this.listener.share(announcement),
    ]);
    return isShared ? result : { ...result, unshared: true };
  }

  private tellAll(message: (round: number) => FromHub): Promise<void> {
    const waitingFor = new Set(this.members);
    if (waitingFor.size === 0) return Promise.resolve();
    return new Promise((resolve) => {
      const round = ++this.serial;
      const cancel = this.clock.after(ACKNOWLEDGE_WITHIN_MS, () => {
        for (const member of waitingFor) {
          member.expel();
          this.leave(member);
        }
      });
      const finish = (): void => {
        cancel();
        this.rounds.delete(round);
        resolve();
      };
      this.rounds.set(round, { waitingFor, finish });
      for (const member of [...waitingFor]) member.send(message(round));
    });
  }

  private acknowledge(member: Member, id: number): void {
    const round = this.rounds.get(id);
    if (round?.waitingFor.delete(member) && round.waitingFor.size === 0) round.finish();
  }
}
