import type { Stats } from 'node:fs';
import { LRUCache } from 'lru-cache';
import type { Notify } from '../../base/notify.ts';
import { detach } from '../../base/strings.ts';
import type { HeaderList } from '../../http/headers.ts';
import type { Body } from '../../http/message.ts';
import { OpenFile } from '../../http/open-file.ts';
import type { Reason } from '../../http/reasons.ts';
import { type CacheClock, isAfterStamp } from '../cache-clock.ts';
import { ClockMarks } from '../clock-mark.ts';
import type { FlushMatcher } from '../flush/matcher.ts';
import { RecentFlushes } from '../flush/recent.ts';
import { LONG_AGO_MS, modifiedAt, RECHECK_MS } from '../layout/disk.ts';
import { Placement } from '../layout/placement.ts';
import type { SidecarContent } from '../layout/sidecar.ts';
import type { Slot } from '../layout/slot.ts';
import { type Committed, commit, type Fetched, markUsed, mayBeEvicted, removeCached } from './commit.ts';
import { CompressedForms } from './compressed-forms.ts';
import { Entry, withContentType } from './entry.ts';
import { describeBody } from './entry-file.ts';
import { EntryIndex } from './entry-index.ts';
import { Freshness, type GoverningStatfiles } from './freshness.ts';
import { KeptStatuses } from './kept-statuses.ts';
import { MemoryTier } from './memory-tier.ts';
import { SharedHeaders } from './shared-headers.ts';
import { TtlListings } from './ttl-listings.ts';
import { Variants, variantFor } from './variants.ts';

/** An old copy is served for at most this long while it is fetched again, in case the re-fetch never ends. */
const LONGEST_REFETCH_MS = 10 * 60 * 1000;
/** A re-fetch may be queued behind one that hangs. After this long, a visitor's request starts the file's fill. */
const REFETCH_OVERDUE_MS = 10_000;
/** How often a file's use is recorded on disk, where eviction looks for it. */
const MARK_USED_EVERY_MS = 10_000;
/** After a longer fill, the file's name is looked at again, in case someone has put a file there by hand. */
const ABSENCE_TRUSTED_MS = 100;
/** An entry counts as popular in the index once it has had this many recent requests. */
const PROMOTED_AT_FREQUENCY = 32;
/** The index may take this share of the memory, and the memory tier has what the index leaves. */
const INDEX_SHARE = 0.5;

interface Found {
  /** `revalidate` is usable too, and should be fetched again meanwhile. */
  readonly state: 'usable' | 'revalidate' | 'stale';
  readonly reason: Reason;
  readonly entry: Entry;
}

interface NotFound {
  readonly state: 'absent' | 'uncacheable';
  readonly reason: Reason;
  /** A file that is there, but must never be served. */
  readonly banned?: Entry;
}

export type Lookup = Found | NotFound;

/** The file that a look-up met, whether or not it may be served. */
export function entryOnDisk(lookup: Lookup): Entry | undefined {
  return 'entry' in lookup ? lookup.entry : lookup.banned;
}

const ABSENT: Lookup = { state: 'absent', reason: 'absent' };
const OBSTRUCTED: Lookup = { state: 'uncacheable', reason: 'obstructed' };

/** Reads and writes the cached files for one worker. Its index says what was last seen in the docroot. */
export class Store {
  readonly freshness: Freshness;
  readonly placement: Placement;
  readonly variants: Variants;
  readonly statuses: KeptStatuses;
  readonly tier: MemoryTier;
  readonly compressed: CompressedForms;
  private readonly index: EntryIndex;
  private readonly clockMarks: ClockMarks;
  private readonly scratch = Buffer.allocUnsafeSlow(128 * 1024);
  /** Files whose old copy is served while they are fetched again, with the times of the first and last flush to list them. */
  private readonly refetching = new LRUCache<string, { readonly first: number; readonly last: number }>({
    max: 20_000,
  });
  private readonly flushes = new RecentFlushes();
  private readonly sharedHeaders = new SharedHeaders();
  private readonly ttlListings = new TtlListings();

  constructor(
    readonly cacheClock: CacheClock,
    memoryBytes: number,
    /** Told of each file that it writes. Without this it only looks, and changes nothing on disk. */
    private readonly onStored?: (file: Committed) => void,
    notify?: Notify,
  ) {
    this.freshness = new Freshness(cacheClock, onStored !== undefined, notify);
    this.statuses = new KeptStatuses(this.freshness, this.flushes);
    this.placement = new Placement(cacheClock, this.flushes);
    this.variants = new Variants(this.placement, cacheClock);
    this.clockMarks = new ClockMarks(cacheClock);
    this.tier = new MemoryTier(() => memoryBytes - this.index.bytes);
    this.index = new EntryIndex(memoryBytes * INDEX_SHARE, this.tier);
    this.compressed = new CompressedForms(cacheClock, this.tier, this.index, (file) => onStored?.(file), notify);
  }

  get memoryBytes(): number {
    return this.index.bytes + this.tier.bytes;
  }

  /**
   * `headers` are the request's, which choose among the variants. With `willOpen`, a usable entry whose body is on
   * disk has not been compared with the disk yet: `open` does that anyway.
   */
  lookUp(slot: Slot, headers: HeaderList, willOpen = false): Lookup {
    if (slot.config.vary.length === 0) return this.lookUpFile(slot, willOpen);
    const remembered = this.variants.rememberedFor(slot, headers);
    const lookup = remembered && this.lookUpFile(remembered, willOpen);
    return lookup?.state === 'usable' ? lookup : this.lookUpFile(this.variants.currentFor(slot, headers), willOpen);
  }

  /** The quick part of `lookUp`, for a caller who will `open` the entry. Undefined unless the index has a usable one. */
  lookUpInIndex(slot: Slot, headers: HeaderList): Found | undefined {
    const target = slot.config.vary.length === 0 ? slot : this.variants.rememberedFor(slot, headers);
    const known = target && this.index.get(target.docroot, target.key);
    return known && this.judgeIfCurrent(target, known, this.cacheClock.now(), true);
  }

  /**
   * The entry's body. Undefined if it has been replaced or removed on disk, and the entry is then forgotten. With
   * `mayDefer`, a file is opened only when it is read, and such a change then throws `FileChanged`.
   */
  open(entry: Entry, wantsPlain: boolean, mayDefer = false): Body | undefined {
    const { tier } = this;
    const { size, residentBody } = entry;
    tier.countRequest(entry);
    if (entry.frequency === PROMOTED_AT_FREQUENCY) this.index.promote(entry);
    if (residentBody) return { kind: 'bytes', bytes: residentBody, version: entry };
    // A page that goes out compressed needs only its compressed form in memory.
    const staysOnDisk = (!wantsPlain && (entry.isResident || entry.compressedFiles)) || !tier.admits(entry, size);
    const source = staysOnDisk && mayDefer ? entry : entry.openDescriptor();
    if (source !== undefined) {
      const file = new OpenFile(source);
      if (staysOnDisk) return { kind: 'file', file, start: 0, length: size, version: entry };
      // Not from the shared pool, of which a small file would pin a whole slab.
      const bytes = Buffer.allocUnsafeSlow(size);
      if (file.readInto(bytes, 0, 0, size)) {
        tier.keepBody(entry, bytes);
        return { kind: 'bytes', bytes, version: entry };
      }
    }
    this.index.remove(entry);
    return undefined;
  }

  /**
   * Stores a fill's result, as the variant that `asked` and `vary` choose. False if a newer version or a link is there,
   * or if it was removed meanwhile. Throws if the disk refuses.
   */
  save(slot: Slot, fetched: Fetched, vary: readonly string[], asked: HeaderList): boolean {
    const { docroot, config } = slot;
    const target = variantFor(slot, vary, asked);
    this.clockMarks.cover(docroot, config.mode);
    const now = this.cacheClock.stamp();
    const isProbablyNew = target === slot && now - fetched.startedAt < ABSENCE_TRUSTED_MS && !this.indexed(target);
    if (!isProbablyNew) this.forget(target);
    const committed = commit(target, fetched, {
      placement: this.placement,
      flushes: this.flushes,
      now,
      isProbablyNew,
    });
    if (!committed) return false;
    const { file, stats } = committed;
    if (target.variantKey !== '') this.variants.afterStore(target, file.path, vary);
    // What has just been written need not be read and hashed again for its first hit.
    this.tier.countRequest(this.enter(target, file.path, stats, fetched, this.cacheClock.now()));
    this.onStored?.(file);
    return true;
  }

  /**
   * The nearest governing statfile that exists, or else the docroot's own, which the next flush creates. Empty if no
   * statfile governs the file.
   */
  statfilesInForce(governing: GoverningStatfiles | undefined): string[] {
    const all = governing?.statfiles ?? [];
    const statfile = this.freshness.statfiles.nearest(all, this.cacheClock.now()) ?? all.at(-1);
    return statfile ? [statfile.path] : [];
  }

  /** The index's entry, which may be stale or no longer on disk. */
  indexed({ docroot, key }: Slot): Entry | undefined {
    return this.index.get(docroot, key);
  }

  remove(entry: Entry): void {
    this.index.remove(entry);
    removeCached(entry.path);
  }

  forget(slot: Slot): void {
    const entry = this.indexed(slot);
    if (entry) this.index.remove(entry);
  }

  /** The disk has been changed by these flushes. Whatever they do not concern stays as it is. */
  flushed(matchers: readonly FlushMatcher[], time: number): void {
    this.cacheClock.flushed(time);
    this.flushes.add(matchers, time);
    for (const { plan } of matchers) this.freshness.flushed(plan, time);
  }

  /** The old copies of these files are served until `endRefetch`. */
  beginRefetch(files: readonly string[]): void {
    const last = this.cacheClock.stamp();
    for (const file of files) this.refetching.set(file, { first: this.refetching.get(file)?.first ?? last, last });
  }

  refetchingSince(file: string): number | undefined {
    return this.refetching.get(file)?.last;
  }

  endRefetch(files: readonly string[]): void {
    for (const file of files) this.refetching.delete(file);
  }

  private lookUpFile(slot: Slot, willOpen: boolean): Lookup {
    const now = this.cacheClock.now();
    const known = this.index.get(slot.docroot, slot.key);
    const usable = known && this.judgeIfCurrent(slot, known, now, willOpen);
    if (usable) return usable;
    const found = known && this.recheck(known, now) ? known : this.load(slot, now);
    return found instanceof Entry ? this.judge(slot, found, now) : found;
  }

  /** Undefined unless it is usable. What seems stale must be looked at again, since another worker may have replaced it. */
  private judgeIfCurrent(slot: Slot, entry: Entry, now: number, willOpen: boolean): Found | undefined {
    const lookup = this.isCurrent(entry, slot, now, willOpen) ? this.judge(slot, entry, now) : undefined;
    return lookup?.state === 'usable' ? lookup : undefined;
  }

  /** Whether the entry still describes the file on disk. What it knows of the disk is at most a second old. */
  private isCurrent(entry: Entry, slot: Slot, now: number, willOpen: boolean): boolean {
    if (entry.flushCount < this.flushes.count && this.flushes.mayHaveChanged(slot.file, entry.flushCount)) return false;
    entry.flushCount = this.flushes.count;
    if (now - entry.checkedAt < RECHECK_MS) return true;
    const checkedAt = slot.config.enableTtl || entry.expiresAt !== undefined ? this.refreshExpiry(entry, now) : now;
    const isOpenedNext = willOpen && !entry.isResident;
    if (!isOpenedNext && !entry.isOnDisk()) return false;
    entry.checkedAt = checkedAt;
    return true;
  }

  /** Notices a `.ttl` that was changed or made by hand. Returns the time as of which the expiry is known. */
  private refreshExpiry(entry: Entry, now: number): number {
    const absentAt = entry.expiresAt === undefined ? this.ttlListings.knownAbsentAt(entry.path, now) : undefined;
    if (absentAt !== undefined) return absentAt;
    entry.expiresAt = this.readExpiry(entry);
    return now;
  }

  /** Compares the entry with the disk, and forgets it if that has changed. */
  private recheck(entry: Entry, now: number): boolean {
    if (!entry.isOnDisk()) {
      this.index.remove(entry);
      return false;
    }
    entry.expiresAt = this.readExpiry(entry);
    this.markChecked(entry, now);
    return true;
  }

  private markChecked(entry: Entry, now: number): void {
    entry.flushCount = this.flushes.count;
    // Dated back a little at random, so that files loaded together do not all fall due together.
    entry.checkedAt = now - Math.floor((Math.random() * RECHECK_MS) / 4);
  }

  private readExpiry(entry: Entry): number | undefined {
    try {
      return modifiedAt(`${entry.path}.ttl`) ?? entry.expiresAt;
    } catch {
      return LONG_AGO_MS;
    }
  }

  private load(slot: Slot, now: number): Entry | Lookup {
    try {
      const location = this.placement.locate(slot.docroot, slot.key);
      if (!location?.stats) return location ? ABSENT : OBSTRUCTED;
      const { path, stats } = location;
      const sidecar = describeBody(path, stats, this.scratch);
      if (!sidecar) return ABSENT;
      const entry = this.enter(slot, path, stats, sidecar, now);
      entry.expiresAt = this.readExpiry(entry);
      return entry;
    } catch {
      return ABSENT;
    }
  }

  private enter(slot: Slot, path: string, stats: Stats, sidecar: SidecarContent, now: number): Entry {
    const { headers, ownBytes } = this.sharedHeaders.share(withContentType(sidecar.headers, slot));
    const reservedPath = path === slot.file ? undefined : detach(path);
    const entry = new Entry(this, slot.docroot, detach(slot.key), reservedPath, stats, headers, sidecar);
    this.markChecked(entry, now);
    this.index.add(entry, ownBytes);
    return entry;
  }

  private judge(slot: Slot, entry: Entry, now: number): Lookup {
    if (mayBeEvicted(slot) && this.onStored && now - entry.markedUsedAt >= MARK_USED_EVERY_MS) {
      markUsed(entry.path, now);
      entry.markedUsedAt = now;
    }
    const reason = this.freshness.judge(slot, entry, now);
    if (reason === 'cached' || reason === 'grace') return { state: 'usable', reason, entry };
    if (reason === 'missed-flushes')
      return this.freshness.isBanned(slot, entry, now)
        ? { state: 'absent', reason: 'banned', banned: entry }
        : { state: 'stale', reason, entry };
    const listed = this.refetching.get(slot.file);
    if (listed && !isAfterStamp(entry.fetchedAt, listed.last) && now - listed.last < LONGEST_REFETCH_MS) {
      const state = now - listed.first < REFETCH_OVERDUE_MS ? 'usable' : 'revalidate';
      return { state, reason: 'revalidating', entry };
    }
    return this.freshness.mayRevalidate(slot, entry, now)
      ? { state: 'revalidate', reason: 'revalidating', entry }
      : { state: 'stale', reason, entry };
  }
}
