import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.ts';
import { detach, Memo } from '../base/memo.ts';
import type { CacheConfig } from '../config/any/model.ts';
import type { HeaderList } from '../http/headers.ts';
import type { Reason } from '../http/journal.ts';
import { markUsed } from './commit.ts';
import { type Entry, readEntry } from './entry.ts';
import { type Evidence, freshnessOf, gatherEvidence, mayRevalidate } from './freshness.ts';
import type { Slot } from './slot.ts';
import { Timeline } from './timeline.ts';
import { headerKey, knownVary, variantOf } from './variants.ts';

/** With the statfile memo, this keeps a change made by hand from going unnoticed for a second. */
const RECHECK_MS = 880;
const LARGEST_BODY_IN_MEMORY = 2 * 1024 * 1024;
/** Bodies up to this size are held a second time, joined to their head. */
const JOINED_BODY_BYTES = 16 * 1024;
/** The objects around an entry, with the slack that the garbage collector needs for them. */
const ENTRY_OVERHEAD_BYTES = 7 * 1024;
/** How long an old copy may stand in for a re-fetch that never reports back. */
const LONGEST_HOLD_MS = 10 * 60 * 1000;

/** How often a file's use is recorded on disk, where eviction looks for it. */
const MARK_USED_EVERY_MS = 10_000;

export type Lookup =
  /** `due` is usable too, and should be fetched again meanwhile. */
  | { readonly state: 'usable' | 'due' | 'stale'; readonly reason: Reason; readonly entry: Entry }
  | { readonly state: 'absent' | 'uncacheable'; readonly reason: Reason };

interface Resident {
  readonly entry: Entry;
  readonly fresh: Lookup;
  evidence: Evidence;
  checkedFor: CacheConfig;
  checkedAt: number;
  epoch: number;
  markedAt: number;
}

interface Varying {
  readonly names: readonly string[];
  readonly readAt: number;
  readonly epoch: number;
}

function weigh({ entry }: Resident): number {
  const body = entry.bytes?.length ?? 0;
  const copies = body <= JOINED_BODY_BYTES ? 2 : 1;
  return ENTRY_OVERHEAD_BYTES + 3 * (entry.file.length + entry.headerBytes) + copies * body + entry.derivedBytes;
}

/** Looks files up. The docroot is the truth; memory holds a bounded copy, checked against it after each flush. */
export class Store {
  readonly timeline: Timeline;
  private readonly memory: LRUCache<string, Resident>;
  private readonly largestBody: number;
  /** Files whose old copy is served while they are fetched again, and since when. */
  private readonly held = new LRUCache<string, number>({ max: 20_000 });
  private readonly varying = new Memo<Varying>(4096);
  private readonly variants = new Memo<Slot>(4096);

  constructor(
    private readonly clock: Clock,
    memoryBytes: number,
    /** False for one that only looks, and must leave no trace. */
    private readonly marksUse = true,
  ) {
    this.timeline = new Timeline(clock);
    this.memory = new LRUCache({ maxSize: Math.max(1, Math.floor(memoryBytes)), sizeCalculation: weigh });
    this.largestBody = Math.min(LARGEST_BODY_IN_MEMORY, memoryBytes / 8);
  }

  get memoryBytes(): number {
    return this.memory.calculatedSize;
  }

  /** `headers` are the request's, which choose among the variants. */
  lookUp(slot: Slot, headers: HeaderList): Lookup {
    const now = this.clock.now();
    if (slot.config.vary.length === 0) return this.lookUpFile(slot, now);
    const known = this.varying.get(slot.plainFile);
    if (known?.epoch === this.timeline.epoch && Math.abs(now - known.readAt) < RECHECK_MS) {
      const lookup = this.lookUpFile(this.variantFor(slot, known.names, headers), now);
      if (lookup.state === 'usable') return lookup;
    }
    const { names } = this.varying.set(slot.plainFile, {
      names: knownVary(slot),
      readAt: now,
      epoch: this.timeline.epoch,
    });
    return this.lookUpFile(this.variantFor(slot, names, headers), now);
  }

  variantFor(slot: Slot, names: readonly string[], headers: HeaderList): Slot {
    if (names.length === 0) return slot;
    const values = headerKey(names, headers);
    const key = `${slot.file}\n${values}`;
    const known = this.variants.get(key);
    return known?.config === slot.config ? known : this.variants.set(detach(key), variantOf(slot, values));
  }

  private lookUpFile(slot: Slot, now: number): Lookup {
    const resident = this.memory.get(slot.file);
    if (resident?.epoch === this.timeline.epoch && resident.checkedFor === slot.config) {
      const lookup = Math.abs(now - resident.checkedAt) < RECHECK_MS ? this.judge(slot, resident, now) : undefined;
      // What seems stale is looked at again, since another worker may have replaced it.
      if (lookup?.state === 'usable') return lookup;
    }
    return this.lookOnDisk(slot, resident, now);
  }

  forget(file: string): void {
    this.memory.delete(file);
  }

  /** What a file varies on has just been written. */
  learnVary({ plainFile }: Slot, names: readonly string[]): void {
    this.varying.set(plainFile, { names, readAt: this.clock.now(), epoch: this.timeline.epoch });
  }

  hold(files: readonly string[], since: number): void {
    for (const file of files) this.held.set(file, since);
  }

  release(files: readonly string[]): void {
    for (const file of files) this.held.delete(file);
  }

  private lookOnDisk(slot: Slot, known: Resident | undefined, now: number): Lookup {
    const entry = known?.entry.isStillOnDisk() ? known.entry : readEntry(slot, this.largestBody);
    if (typeof entry === 'string') {
      if (known) this.forget(slot.file);
      return { state: entry === 'absent' ? 'absent' : 'uncacheable', reason: entry };
    }
    const earlier = known?.entry === entry && known.checkedFor === slot.config ? known : undefined;
    const evidence = gatherEvidence(
      slot,
      entry,
      this.timeline,
      now,
      earlier?.evidence,
      earlier?.epoch === this.timeline.epoch,
    );
    let markedAt = earlier?.markedAt ?? Number.NEGATIVE_INFINITY;
    const mayBeEvicted = slot.config.maxSizeBytes !== undefined || slot.variantKey !== '';
    if (this.marksUse && mayBeEvicted && now - markedAt >= MARK_USED_EVERY_MS) {
      markUsed(slot.file, now);
      markedAt = now;
    }
    // Dated back a little at random, so that files loaded together do not all fall due together.
    const check = {
      markedAt,
      evidence,
      checkedFor: slot.config,
      checkedAt: now - (Math.random() * RECHECK_MS) / 4,
      epoch: this.timeline.epoch,
    };
    if (known?.entry === entry) return this.judge(slot, Object.assign(known, check), now);

    const resident: Resident = { entry, fresh: { state: 'usable', reason: 'cached', entry }, ...check };
    this.memory.set(slot.file, resident);
    entry.onGrowth = () => {
      const current = this.memory.peek(entry.file);
      // A new object, because lru-cache weighs a value only when it changes.
      if (current?.entry === entry) this.memory.set(entry.file, { ...current });
    };
    return this.judge(slot, resident, now);
  }

  private judge(slot: Slot, { entry, evidence, fresh }: Resident, now: number): Lookup {
    const reason = freshnessOf(slot, evidence, now);
    if (reason === 'cached') return fresh;
    if (reason === 'grace') return { state: 'usable', reason, entry };
    const heldSince = this.held.get(slot.file);
    const standsIn = heldSince !== undefined && entry.modifiedAt <= heldSince && now - heldSince < LONGEST_HOLD_MS;
    if (standsIn && reason !== 'missed-flushes') return { state: 'usable', reason: 'revalidating', entry };
    return mayRevalidate(slot, evidence, now)
      ? { state: 'due', reason: 'revalidating', entry }
      : { state: 'stale', reason, entry };
  }
}
