import type { Clock } from '../base/clock.ts';
import type { Stake } from './flush-plan.ts';
import type { Ending, FromHub, Growing } from './messages.ts';

/** A fill with no head after this long is asked for again, and then after twice as long each time. */
const FIRST_RETRY_MS = 5000;

export interface LockHolder {
  send(message: FromHub): void;
}

/** One worker's interest in a fill, under the id that the worker gave it. */
interface Claim {
  readonly holder: LockHolder;
  readonly id: number;
  readonly lock: Lock;
}

interface Lock {
  readonly key: string;
  readonly stake: Stake;
  readonly claims: Set<Claim>;
  /** The claim whose ending is everyone's: the first, or the one whose retry was answered first. */
  owner: Claim | undefined;
  isResponding: boolean;
  retryAt: number;
  retryDelayMs: number;
  growing: Growing | undefined;
}

/** Decides which worker asks the render for a file, and passes its progress on to the workers that wait. */
export class FillLocks {
  private readonly claims = new Map<LockHolder, Map<number, Claim>>();
  /** The fills that may still be joined. */
  private readonly joinable = new Map<string, Lock>();

  constructor(private readonly clock: Clock) {}

  /** `isOvertaken` tells whether a flush under way concerns a fill. */
  claim(holder: LockHolder, id: number, key: string, stake: Stake, isOvertaken: (stake: Stake) => boolean): void {
    const held = this.joinable.get(key);
    const lock = held && !isOvertaken(held.stake) ? held : this.open(key, stake);
    const claim = { holder, id, lock };
    lock.claims.add(claim);
    this.claims.set(holder, (this.claims.get(holder) ?? new Map()).set(id, claim));
    if (lock.growing) holder.send({ type: 'growing', id, growing: lock.growing });
    lock.owner ??= claim;
    this.assign(claim);
  }

  stalled(holder: LockHolder, id: number): void {
    const claim = this.claims.get(holder)?.get(id);
    if (claim) this.assign(claim);
  }

  responding(holder: LockHolder, id: number): void {
    const claim = this.claims.get(holder)?.get(id);
    if (!claim || claim.lock.isResponding) return;
    claim.lock.isResponding = true;
    claim.lock.owner = claim;
  }

  growing(holder: LockHolder, id: number, growing: Growing): void {
    const claim = this.claims.get(holder)?.get(id);
    if (!claim || claim.lock.owner !== claim) return;
    claim.lock.growing = growing;
    for (const other of claim.lock.claims)
      if (other !== claim) other.holder.send({ type: 'growing', id: other.id, growing });
  }

  end(holder: LockHolder, id: number, ending: Ending): void {
    const claim = this.claims.get(holder)?.get(id);
    if (!claim) return;
    const { lock } = claim;
    this.remove(claim);
    if (lock.owner !== claim) return;
    if (this.joinable.get(lock.key) === lock) this.joinable.delete(lock.key);
    for (const other of lock.claims) {
      this.remove(other);
      other.holder.send({ type: 'ended', id: other.id, ending });
    }
  }

  /** Nobody else may join the fills that a flush has overtaken. */
  close(isOvertaken: (stake: Stake) => boolean): void {
    for (const [key, lock] of this.joinable) if (isOvertaken(lock.stake)) this.joinable.delete(key);
  }

  leave(holder: LockHolder): void {
    for (const id of this.claims.get(holder)?.keys() ?? []) this.end(holder, id, { kind: 'withdrawn' });
    this.claims.delete(holder);
  }

  private open(key: string, stake: Stake): Lock {
    const timing = { retryAt: Number.NEGATIVE_INFINITY, retryDelayMs: FIRST_RETRY_MS };
    const lock = {
      key,
      stake,
      claims: new Set<Claim>(),
      owner: undefined,
      isResponding: false,
      growing: undefined,
      ...timing,
    };
    this.joinable.set(key, lock);
    return lock;
  }

  private assign({ holder, id, lock }: Claim): void {
    if (lock.isResponding) return;
    const now = this.clock.monotonic();
    const asks = now >= lock.retryAt;
    if (asks) {
      lock.retryAt = now + lock.retryDelayMs;
      lock.retryDelayMs *= 2;
    }
    holder.send({
      type: 'assigned',
      id,
      asks,
      stallsInMs: Math.ceil(lock.retryAt - now),
      owns: lock.owner?.holder === holder && lock.owner.id === id,
    });
  }

  private remove(claim: Claim): void {
    claim.lock.claims.delete(claim);
    this.claims.get(claim.holder)?.delete(claim.id);
  }
}
