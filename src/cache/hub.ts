import type { Clock } from '../base/clock.ts';
import { FillLocks } from './fill/locks.ts';
import { FlushApplier } from './flush/apply.ts';
import { type FlushPlan, planRemoval } from './flush/plan.ts';
import { FlushRounds, type Member, type RoundHost } from './flush/rounds.ts';
import { FlushScope } from './flush/scope.ts';
import type { Trash } from './flush/trash.ts';
import type { Announcement, FlushResult, FromHub, ToHub } from './messages.ts';
import type { Committed } from './store/commit.ts';
import type { Timeline } from './timeline.ts';

export interface HubListener {
  stored(file: Committed): void;
  /** Tells the fleet, if there is one. False if that failed. */
  share(announcement: Announcement): Promise<boolean>;
  /** After a flush that this node took. It is answered once this resolves. */
  taken(plan: FlushPlan): Promise<void>;
}

/** In the primary: the one place where flushes are carried out and fills are assigned, for all workers. */
export class Hub implements RoundHost {
  readonly members = new Set<Member>();
  readonly applier: FlushApplier;
  private readonly locks: FillLocks;
  private readonly rounds = new FlushRounds(this);
  /** The files that each worker has yet to fetch again, with the flush that spared them. */
  private readonly refetching = new Map<Member, Map<string, FlushPlan>>();

  constructor(
    readonly clock: Clock,
    readonly timeline: Timeline,
    trash: Trash,
    private readonly listener: HubListener,
  ) {
    this.locks = new FillLocks(clock, timeline);
    this.applier = new FlushApplier(timeline, clock, trash);
  }

  join(member: Member): void {
    this.members.add(member);
    member.send({ type: 'timeline', timeline: this.timeline.state });
    if (this.rounds.underWay.length > 0) member.send({ type: 'flush-begins', step: 0, plans: this.rounds.underWay });
  }

  leave(member: Member): void {
    if (!this.members.delete(member)) return;
    this.locks.leave(member);
    this.applier.listings.forget();
    this.rounds.acknowledge(member);
    // Nobody else will fetch them, so their old copies must stop standing in.
    const byPlan = new Map<FlushPlan, string[]>();
    for (const [file, plan] of this.refetching.get(member) ?? [])
      if (!byPlan.get(plan)?.push(file)) byPlan.set(plan, [file]);
    this.refetching.delete(member);
    for (const [plan, files] of byPlan)
      void this.flush(planRemoval(plan, files)).then(() => this.broadcast({ type: 'release', files }));
  }

  receive(member: Member, message: ToHub): void {
    if (!this.members.has(member)) return;
    switch (message.type) {
      case 'flush':
        this.noteRefetches(member, message.plan);
        void this.flushAndShare(message.plan, message.announcement).then((result) =>
          member.send({ type: 'flushed', id: message.id, result }),
        );
        return;
      case 'acknowledge':
        this.timeline.catchUp(message.timeline);
        this.rounds.acknowledge(member, message.step);
        return;
      case 'release':
        for (const file of message.files) this.refetching.get(member)?.delete(file);
        this.broadcast(message);
        return;
      case 'kept-status':
        for (const other of this.members) if (other !== member) other.send(message);
        return;
      case 'stored':
        for (const file of message.files) {
          this.applier.listings.stored(file.path);
          this.listener.stored(file);
        }
        return;
      default:
        this.locks.receive(member, message);
    }
  }

  /** Resolves once no worker can serve what the plan outdates. */
  flush(plan: FlushPlan): Promise<FlushResult> {
    return this.rounds.flush(plan);
  }

  /** For when a docroot has moved the timeline on. */
  shareTimeline(): void {
    this.broadcast({ type: 'timeline', timeline: this.timeline.state });
  }

  onBegin(plans: readonly FlushPlan[]): void {
    this.locks.overtake(plans.map((plan) => new FlushScope(plan)));
  }

  private broadcast(message: FromHub): void {
    for (const member of this.members) member.send(message);
  }

  private noteRefetches(member: Member, plan: FlushPlan): void {
    if (plan.spared.length === 0) return;
    const files = this.refetching.get(member) ?? new Map<string, FlushPlan>();
    for (const file of plan.spared) files.set(file, plan);
    this.refetching.set(member, files);
  }

  private async flushAndShare(plan: FlushPlan, announcement: Announcement | undefined): Promise<FlushResult> {
    const [result, isShared] = await Promise.all([
      this.flush(plan),
      !announcement || this.listener.share(announcement),
    ]);
    if (announcement) await this.listener.taken(plan);
    return isShared ? result : { ...result, unshared: true };
  }
}
