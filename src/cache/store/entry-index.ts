import { Rotation } from '../../base/rotation.ts';
import type { Entry } from './entry.ts';
import type { MemoryTier } from './memory-tier.ts';

/** An entry's objects and its place in the table, with the slack that the garbage collector needs for them. */
const ENTRY_OVERHEAD_BYTES = 480;

interface Table {
  readonly entries: Map<string, Entry>;
  /** Cycles through the entries, to find candidates for eviction. */
  readonly hand: Rotation<Entry>;
}

/** The entries that a worker knows, by docroot and key, within a bound on their bytes. */
export class EntryIndex {
  bytes = 0;
  private readonly tables = new Map<string, Table>();

  constructor(
    private readonly limitBytes: number,
    private readonly tier: MemoryTier,
  ) {}

  get(docroot: string, key: string): Entry | undefined {
    return this.tables.get(docroot)?.entries.get(key);
  }

  add(entry: Entry, headerBytes: number): void {
    const entries = this.tables.get(entry.docroot)?.entries ?? new Map<string, Entry>();
    if (!this.tables.has(entry.docroot)) this.tables.set(entry.docroot, { entries, hand: new Rotation(entries) });
    const replaced = entries.get(entry.key);
    if (replaced) this.remove(replaced);
    entry.indexedBytes = ENTRY_OVERHEAD_BYTES + entry.key.length + entry.tags.length + headerBytes;
    this.reserve(entry.indexedBytes);
    entries.set(entry.key, entry);
    this.tier.countCandidate(entry, 1);
  }

  /**
   * Makes a popular entry quicker to find, by inserting it again. Among keys that share a hash bucket V8 tries the last
   * inserted first, and in a large table each try waits for main memory. Popular pages are mostly inserted early.
   */
  promote(entry: Entry): void {
    const table = this.tables.get(entry.docroot);
    if (table?.entries.get(entry.key) !== entry) return;
    table.entries.delete(entry.key);
    table.entries.set(entry.key, entry);
    table.hand.noteRemoval();
  }

  /** For when more is remembered of an entry. */
  grow(entry: Entry, bytes: number): void {
    if (this.get(entry.docroot, entry.key) !== entry) return;
    entry.indexedBytes += bytes;
    this.reserve(bytes);
  }

  remove(entry: Entry): void {
    this.tier.release(entry);
    const table = this.tables.get(entry.docroot);
    if (table?.entries.get(entry.key) !== entry) return;
    table.entries.delete(entry.key);
    table.hand.noteRemoval();
    this.tier.countCandidate(entry, -1);
    this.bytes -= entry.indexedBytes;
  }

  /** Counts more bytes, and evicts entries and bodies until the index and the memory tier fit their bounds again. */
  private reserve(bytes: number): void {
    this.bytes += bytes;
    while (this.bytes > this.limitBytes && this.evictOne());
    this.tier.trim();
  }

  /** Removes the less used of the next two in the largest table. False if all are empty. */
  private evictOne(): boolean {
    const table = [...this.tables.values()].reduce((one, other) =>
      one.entries.size >= other.entries.size ? one : other,
    );
    const victim = this.tier.lessUsed(table.hand);
    if (victim) this.remove(victim);
    return victim !== undefined;
  }
}
