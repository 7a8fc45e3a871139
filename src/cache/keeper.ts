import { dirname } from 'node:path';
import type { Clock } from '../base/clock.ts';
import { type CachedFile, cachedFiles, type Usage } from './census.ts';
import { removeCached } from './commit.ts';
import { isPlainFolder, removeIfEmpty } from './disk.ts';
import { readSidecar } from './entry.ts';
import { PRIVATE } from './slot.ts';

/** Evicting down to this share of the limit keeps a full cache from being searched after every fill. */
const LOW_WATER = 0.9;
/** How many of the least recently used files one search remembers. */
const MOST_CANDIDATES = 100_000;

/** A small docroot is cheap to count, and is counted often. */
const pauseMs = ({ files }: Usage): number => Math.min(5000 + 20 * files, 5 * 60 * 1000);

/** Knows how large one docroot is, and with `/maxSize` keeps it so. All its work is done in the background. */
export class Keeper {
  usage: Usage = { files: 0, bytes: 0 };
  evicted = 0;
  private addedMeanwhile: Usage = { files: 0, bytes: 0 };
  private state: 'idle' | 'counting' | 'stopped' = 'idle';
  private cancelTimer: (() => void) | undefined;

  constructor(
    readonly docroot: string,
    private readonly maxBytes: number | undefined,
    /** Docroots inside this one, which have keepers of their own. */
    private readonly nested: readonly string[],
    private readonly clock: Clock,
  ) {
    void this.recount();
  }

  /** Files that are replaced or flushed are not subtracted, so between counts the figure errs on the high side. */
  stored(bytes: number): void {
    this.usage = { files: this.usage.files + 1, bytes: this.usage.bytes + bytes };
    this.addedMeanwhile = { files: this.addedMeanwhile.files + 1, bytes: this.addedMeanwhile.bytes + bytes };
    if (this.isOver(1)) void this.recount();
  }

  stop(): void {
    this.state = 'stopped';
    this.cancelTimer?.();
  }

  private isOver(share: number): boolean {
    return this.maxBytes !== undefined && this.usage.bytes > this.maxBytes * share;
  }

  private isStopped(): boolean {
    return this.state === 'stopped';
  }

  private async recount(): Promise<void> {
    if (this.state !== 'idle') return;
    this.state = 'counting';
    this.cancelTimer?.();
    this.addedMeanwhile = { files: 0, bytes: 0 };
    const byAge = (a: CachedFile, b: CachedFile): number => a.usedAt - b.usedAt;
    let [files, bytes] = [0, 0];
    let oldest: CachedFile[] = [];
    for await (const found of cachedFiles(this.docroot, this.nested)) {
      if (this.isStopped()) return;
      files++;
      bytes += found.bytes;
      if (this.maxBytes !== undefined && oldest.push(found) > 2 * MOST_CANDIDATES)
        oldest = oldest.sort(byAge).slice(0, MOST_CANDIDATES);
    }
    const added = this.addedMeanwhile;
    this.usage = { files: files + added.files, bytes: bytes + added.bytes };
    const removed = await this.evict(oldest.sort(byAge));
    if (this.isStopped()) return;
    this.state = 'idle';
    this.cancelTimer = this.clock.after(pauseMs(this.usage), () => void this.recount());
    if (this.isOver(1) && (removed > 0 || this.addedMeanwhile.files > 0)) void this.recount();
  }

  private async evict(oldestFirst: readonly CachedFile[]): Promise<number> {
    const before = this.evicted;
    for (const [index, { file, bytes }] of oldestFirst.entries()) {
      if (index % 32 === 31) await new Promise(setImmediate);
      if (!this.isOver(LOW_WATER) || this.isStopped()) break;
      try {
        // Only our own sidecar proves that the file is ours: an operator's `x.h` beside an `x` does not.
        if (typeof readSidecar(file) === 'object' && isPlainFolder(this.docroot, dirname(file))) {
          removeCached(file);
          if (dirname(file).endsWith(PRIVATE)) removeIfEmpty(dirname(file));
          this.evicted++;
        }
        this.usage = { files: this.usage.files - 1, bytes: this.usage.bytes - bytes };
      } catch {
        // The next in line makes room instead.
      }
    }
    return this.evicted - before;
  }
}
