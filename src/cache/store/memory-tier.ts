import { Rotation } from '../../base/rotation.ts';
import type { DerivedKey } from '../../http/message.ts';
import type { Entry } from './entry.ts';

const LARGEST_BODY_BYTES = 2 * 1024 * 1024;
/** The objects around a body in memory. */
const RESIDENT_OVERHEAD_BYTES = 600;
/**
 * How many recent requests a body needs before it is read into memory: while all bodies would fit, and once they would
 * not. The request that fetched it counts.
 */
const ADMITTED_WITH_ROOM = 2;
const ADMITTED_FREQUENCY = 10;
const MAX_FREQUENCY = 255;
/** Frequencies halve after this many hits, or after so many for each body in memory. */
const MIN_PERIOD_HITS = 100_000;
const PERIOD_HITS_PER_BODY = 10;

/**
 * Holds the bodies that are asked for most, and what is derived from bodies. The rest is read from the system's page
 * cache, which all workers share. A body gets in only by being asked for clearly more often than the one that it
 * displaces, so a crawler that touches every page once changes nothing.
 */
export class MemoryTier {
  bytes = 0;
  /** The size of all the bodies in the index that are small enough to be held. */
  private candidateBytes = 0;
  private readonly residents = new Set<Entry>();
  /** Cycles through the entries that are in memory, to find candidates for eviction. */
  private readonly hand = new Rotation(this.residents);
  private period = 0;
  private hitsInPeriod = 0;

  /** `room` tells how many bytes it may hold, which shrinks as the index grows. */
  constructor(private readonly room: () => number) {}

  private get hasRoomForAll(): boolean {
    return this.candidateBytes <= this.room();
  }

  /** For when an entry has come into the index (1) or left it (-1). */
  countCandidate({ size }: Entry, change: 1 | -1): void {
    if (size <= LARGEST_BODY_BYTES) this.candidateBytes += change * (size + RESIDENT_OVERHEAD_BYTES);
  }

  countRequest(entry: Entry): void {
    // While all bodies fit they do not compete, so no count need be forgotten.
    if (
      !this.hasRoomForAll &&
      ++this.hitsInPeriod > Math.max(MIN_PERIOD_HITS, PERIOD_HITS_PER_BODY * this.residents.size)
    ) {
      this.hitsInPeriod = 0;
      this.period++;
    }
    entry.frequency = Math.min(MAX_FREQUENCY, this.frequencyOf(entry) + 1);
    entry.period = this.period;
  }

  hasRoomFor(size: number): boolean {
    return this.bytes + size + RESIDENT_OVERHEAD_BYTES <= this.room();
  }

  /** Whether so many bytes of the entry should be read into memory now. If so, room has been made for them. */
  admits({ frequency }: Entry, size: number): boolean {
    const least = this.hasRoomForAll ? ADMITTED_WITH_ROOM : ADMITTED_FREQUENCY;
    if (frequency < least || size > LARGEST_BODY_BYTES || size > this.room() / 8) return false;
    while (!this.hasRoomFor(size)) {
      const victim = this.hand.next();
      if (!victim || 2 * this.frequencyOf(victim) + ADMITTED_FREQUENCY > frequency) return false;
      this.release(victim);
    }
    return true;
  }

  keepBody(entry: Entry, bytes: Buffer): void {
    this.grow(entry, bytes.length);
    entry.residentBody = bytes;
  }

  /** These cost far more to make again than a body does to read, so they are always taken. Undefined removes one. */
  keepDerived(entry: Entry, key: DerivedKey<unknown>, value: unknown, bytes: number): void {
    this.grow(entry, bytes);
    entry.derivedValues ??= new Map();
    if (value !== undefined) entry.derivedValues.set(key, value);
    else entry.derivedValues.delete(key);
    if (!entry.residentBody && entry.derivedValues.size === 0) this.release(entry);
    if (bytes > 0) this.trim();
  }

  release(entry: Entry): void {
    this.bytes -= entry.residentBytes;
    entry.residentBytes = 0;
    entry.residentBody = undefined;
    entry.derivedValues = undefined;
    if (this.residents.delete(entry)) this.hand.noteRemoval();
  }

  /** Lets go of residents until it fits its room. */
  trim(): void {
    while (this.bytes > this.room()) {
      const victim = this.lessUsed(this.hand);
      if (!victim) return;
      this.release(victim);
    }
  }

  /** Takes the next two candidates, and returns the one that has been asked for less often. */
  lessUsed(hand: Rotation<Entry>): Entry | undefined {
    const [one, other] = [hand.next(), hand.next()];
    return one && other && this.frequencyOf(other) < this.frequencyOf(one) ? other : one;
  }

  private frequencyOf({ frequency, period }: Entry): number {
    return frequency >> Math.min(8, this.period - period);
  }

  private grow(entry: Entry, bytes: number): void {
    const added = bytes + (entry.isResident ? 0 : RESIDENT_OVERHEAD_BYTES);
    entry.residentBytes += added;
    this.bytes += added;
    this.residents.add(entry);
  }
}
