// The cache lock, as nginx calls it: only one worker at a time asks the render for a file.

import type { Clock } from '../../base/clock.ts';
import { TransientMap } from '../../base/transient-map.ts';
import { secondOf } from '../../http/date.ts';
import type { CacheClock } from '../cache-clock.ts';
import { type FillDependencies, type FlushMatcher, isJoinable, strongestEffect } from '../flush/matcher.ts';
import type { Assignment, FillEnding, FromLocks, GrowingFile, ToLocks } from '../messages.ts';
import { DateRegister } from './dates.ts';
import { answerKeyIn, isRenderFault } from './fill.ts';

/** A fill that has had no head, or no more of its body, for this long is asked for again. The time then doubles. */
const FIRST_RETRY_MS = 5000;
/** After a long hang, a page must not stay down for minutes once its render is back. */
const LONGEST_RETRY_DELAY_MS = 80_000;

const doubled = (delayMs: number): number => Math.min(2 * delayMs, LONGEST_RETRY_DELAY_MS);

export interface LockHolder {
  send(message: FromLocks): void;
}

/** One worker's interest in a fill, under the id that the worker gave it. */
interface Claim {
  readonly holder: LockHolder;
  readonly id: number;
  readonly lock: Lock;
}

class Lock {
  readonly claims = new Set<Claim>();
  /** The claim that fetches the file for all: the first, or the one whose retry was answered first. */
  owner: Claim | undefined = undefined;
  isResponding = false;
  /** Set while its body stands still. Nobody joins it then, and a successor gets a longer limit. */
  isSilent = false;
  /** Whether its body has ever stood still, so that a later fill may have begun. */
  wasInterrupted = false;
  growing: GrowingFile | undefined = undefined;
  /** When the render was first asked; 0 before that. */
  startedAt = 0;
  needsLaterLastModified = false;
  /** The claims that have yet to take the part of the body that was last relayed. */
  readonly awaitedRelays = new Set<Claim>();
  /** When a flush last touched its statfile. */
  outdatedAt: number | undefined = undefined;
  retryAt = Number.NEGATIVE_INFINITY;
  retryDelayMs = FIRST_RETRY_MS;

  constructor(
    readonly key: string,
    readonly dependencies: FillDependencies,
    readonly silenceLimitMs: number,
  ) {}
}

/** Decides which worker asks the render for a file, and passes its progress on to the workers that wait. */
export class FillLocks {
  private readonly claims = new Map<LockHolder, TransientMap<number, Claim>>();
  /** The fills that may still be joined. */
  private readonly joinable = new TransientMap<string, Lock>();
  /** All the fills under way, by their `answerKey`. */
  private readonly underWay = new TransientMap<string, readonly Lock[]>();
  private readonly dates = new DateRegister();

  constructor(
    private readonly clock: Clock,
    private readonly cacheClock: CacheClock,
  ) {}

  receive(holder: LockHolder, message: ToLocks): void {
    if (message.type === 'claim') {
      this.claim(holder, message);
      return;
    }
    if (message.type === 'stored-unshared') {
      const second = secondOf(this.cacheClock.now());
      this.dates.begin(message.file, second);
      this.dates.end(message.file, second + 1);
      return;
    }
    const claim = this.claims.get(holder)?.get(message.id);
    if (!claim) return;
    const { lock } = claim;
    if (message.type === 'stalled') this.assign(claim);
    else if (message.type === 'silent' || message.type === 'flowing') this.reportFlow(lock, message.type);
    else if (message.type === 'end') this.end(claim, message.ending);
    else if (message.type === 'relay') this.relay(claim, message);
    else if (message.type === 'relay-taken') this.onRelayTaken(claim);
    else if (message.type === 'responding') {
      if (!lock.isResponding) lock.owner = claim;
      lock.isResponding = true;
    } else if (message.type === 'growing' && lock.owner === claim) {
      lock.growing = message.growing;
      for (const other of lock.claims) if (other !== claim) this.tellOfGrowing(other);
    }
  }

  /** As flushes begin: nobody may join a fill whose file they delete, and one whose statfile they touch is marked as outdated. */
  overtake(matchers: readonly FlushMatcher[]): void {
    for (const lock of this.joinable.values()) {
      const how = strongestEffect(matchers, lock.dependencies);
      if (how === 'discard') this.joinable.delete(lock.key);
      else if (how) lock.outdatedAt = this.cacheClock.stamp();
    }
  }

  leave(holder: LockHolder): void {
    for (const claim of this.claims.get(holder)?.values() ?? []) this.end(claim, { kind: 'withdrawn' });
    this.claims.delete(holder);
  }

  private claim(holder: LockHolder, { id, key, dependencies, startedAfter }: ToLocks & { type: 'claim' }): void {
    const held = this.joinable.get(key);
    const fits =
      held &&
      !held.isSilent &&
      held.startedAt > startedAfter &&
      isJoinable(held.dependencies, held.outdatedAt, this.cacheClock.now());
    const lock = fits
      ? held
      : this.begin(new Lock(key, dependencies, held?.isSilent ? doubled(held.silenceLimitMs) : FIRST_RETRY_MS));
    const claim = { holder, id, lock };
    this.joinable.set(key, lock);
    if (!this.claims.has(holder)) this.claims.set(holder, new TransientMap());
    this.claims.get(holder)?.set(id, claim);
    lock.claims.add(claim);
    lock.owner ??= claim;
    this.tellOfGrowing(claim);
    this.assign(claim);
  }

  private begin(lock: Lock): Lock {
    const answerKey = answerKeyIn(lock.key);
    this.underWay.set(answerKey, [...(this.underWay.get(answerKey) ?? []), lock]);
    return lock;
  }

  /** Returns the other fills that are under way for the same answer. */
  private finish(lock: Lock): readonly Lock[] {
    const answerKey = answerKeyIn(lock.key);
    const others = this.underWay.get(answerKey)?.filter((other) => other !== lock) ?? [];
    if (others.length > 0) this.underWay.set(answerKey, others);
    else this.underWay.delete(answerKey);
    return others;
  }

  private reportFlow(lock: Lock, type: 'silent' | 'flowing'): void {
    lock.isSilent = type === 'silent';
    lock.wasInterrupted ||= lock.isSilent;
    for (const { holder, id } of lock.claims) holder.send({ type, id });
  }

  /** An older answer must not be kept after a newer one, whether that is a page or says that it is gone or private. */
  private supersedeBy({ key, startedAt }: Lock, ending: FillEnding, others: readonly Lock[]): void {
    const isAnswered = ending.kind === 'uncacheable' ? !isRenderFault(ending.status) : ending.kind !== 'failed';
    for (const older of isAnswered ? others : []) {
      const isForOtherRenders = older.key !== key;
      if (!(older.wasInterrupted || isForOtherRenders) || older.startedAt >= startedAt) continue;
      for (const { holder, id } of older.claims) holder.send({ type: 'superseded', id });
    }
  }

  private relay(claim: Claim, { position, bytes }: ToLocks & { type: 'relay' }): void {
    const { lock } = claim;
    // A worker that joined now would have missed a part of the body.
    if (this.joinable.get(lock.key) === lock) this.joinable.delete(lock.key);
    const others = lock.owner === claim ? [...lock.claims].filter((other) => other !== claim) : [];
    for (const other of others) lock.awaitedRelays.add(other);
    for (const { holder, id } of others) holder.send({ type: 'relay', id, position, bytes });
    if (others.length === 0) claim.holder.send({ type: 'relayed', id: claim.id, followers: 0 });
  }

  private onRelayTaken(claim: Claim): void {
    const { awaitedRelays, owner, claims } = claim.lock;
    if (!awaitedRelays.delete(claim) || awaitedRelays.size > 0) return;
    owner?.holder.send({ type: 'relayed', id: owner.id, followers: claims.size - 1 });
  }

  private tellOfGrowing({ holder, id, lock: { growing, outdatedAt } }: Claim): void {
    if (growing) holder.send({ type: 'growing', id, growing, outdatedAt });
  }

  private assign({ holder, id, lock }: Claim): void {
    if (lock.isResponding) return;
    const now = this.clock.monotonic();
    let assignment: Assignment | undefined;
    if (now >= lock.retryAt) {
      const startedAt = this.cacheClock.stamp();
      const isRetry = lock.startedAt > 0;
      lock.needsLaterLastModified ||= isRetry || this.dates.begin(lock.dependencies.file, secondOf(startedAt));
      assignment = {
        startedAt,
        needsLaterLastModified: lock.needsLaterLastModified,
        isRetry,
        silenceLimitMs: lock.silenceLimitMs,
      };
      lock.startedAt ||= startedAt;
      lock.retryAt = now + lock.retryDelayMs;
      lock.retryDelayMs = doubled(lock.retryDelayMs);
    }
    holder.send({ type: 'assigned', id, assignment, stallsInMs: Math.ceil(lock.retryAt - now) });
  }

  private end(claim: Claim, ending: FillEnding): void {
    const { lock } = claim;
    this.remove(claim);
    if (lock.owner !== claim) {
      this.onRelayTaken(claim);
      return;
    }
    this.supersedeBy(lock, ending, this.finish(lock));
    const isDatedLate = lock.needsLaterLastModified && ending.kind === 'complete';
    this.dates.end(lock.dependencies.file, isDatedLate ? secondOf(this.cacheClock.now()) + 1 : undefined);
    if (this.joinable.get(lock.key) === lock) this.joinable.delete(lock.key);
    for (const other of lock.claims) {
      this.remove(other);
      other.holder.send({ type: 'ended', id: other.id, ending });
    }
  }

  private remove(claim: Claim): void {
    claim.lock.claims.delete(claim);
    this.claims.get(claim.holder)?.delete(claim.id);
  }
}
