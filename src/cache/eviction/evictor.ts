import { accessSync, constants, rmdirSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Clock } from '../../base/clock.ts';
import { describeError, errorCode } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import { RESERVED_NAME } from '../../config/reserved-name.ts';
import { examine, isAbsence, isPlainFolder, unlinkIfPresent } from '../layout/disk.ts';
import { bodyOf, COMPRESSED_ENDINGS, isStatfileName } from '../layout/slot.ts';
import { type Committed, removeCached } from '../store/commit.ts';
import { readSidecar } from '../store/entry-file.ts';
import { VARY_FILE } from '../store/variants.ts';
import { Measurement, type Usage } from './measurement.ts';
import { diskBytes, entriesOf, type WalkedItem, walkCache } from './walk.ts';

/** Evicting down to this share of the limit keeps a full cache from being searched after every fill. */
const LOW_WATER = 0.9;
const SHORTEST_PAUSE_MS = 5000;
/** So many files are looked at to learn whether a docroot holds files that are not ours. */
const PROBED_FILES = 200;
/** The limit counts as out of reach once evicting every page has failed so often. A flush can cause a single failure. */
const FAILURES_BEFORE_WARNING = 2;

/** A small docroot is cheap to count, and is counted often. */
const pauseMs = ({ files }: Usage): number => Math.min(SHORTEST_PAUSE_MS + 20 * files, 5 * 60 * 1000);

/** Only our own sidecar proves that a file is ours: an operator's `x.h` beside an `x` does not. Throws if it cannot be read. */
function hasOwnSidecar(path: string): boolean {
  // `readSidecar` takes one that it may not read for someone else's, and the operator would never hear of it.
  accessSync(`${path}.h`, constants.R_OK);
  return typeof readSidecar(path) === 'object';
}

function isForeign(path: string): boolean {
  try {
    return !hasOwnSidecar(path);
  } catch {
    return false;
  }
}

/** Removes a folder that holds nothing but what we keep beside cached files. False if it holds more. */
function pruneFolder(folder: string): boolean {
  const isOurs = (name: string): boolean =>
    isStatfileName(name) || (name === VARY_FILE && folder.endsWith(RESERVED_NAME));
  const names: string[] = [];
  for (const { name } of entriesOf(folder, 4)) {
    if (!isOurs(name)) return false;
    names.push(name);
  }
  // A file that is stored here meanwhile falls under the parent's statfile. Every flush touches that too, so none is
  // lost.
  for (const name of names) unlinkIfPresent(`${folder}/${name}`);
  rmdirSync(folder);
  return true;
}

/** Knows how large one docroot is, folders included, and with `/maxSize` keeps it so. It works in the background. */
export class Evictor {
  usage: Usage = { files: 0, bytes: 0 };
  evicted = 0;
  private addedMeanwhile: Usage = { files: 0, bytes: 0 };
  private state: 'idle' | 'working' | 'awaits-retry' | 'stopped' = 'idle';
  private cancelTimer: (() => void) | undefined;
  /** Added to the share of the files that may be evicted, if old ones have proved to be protected or to free no folder. */
  private extraShare = 0;
  /** How often in a row evicting every page has not been enough. */
  private failures = 0;
  /** While this is set, a count reads every sidecar, which is otherwise too slow. */
  private hasForeignFiles = false;

  constructor(
    readonly docroot: string,
    private readonly maxBytes: number | undefined,
    /** Docroots inside this one, which have evictors of their own. */
    private readonly nested: readonly string[],
    /** The folders of the statfiles that `/statfile` names. No statfile above stands in for those. */
    private readonly keptFolders: readonly string[],
    private readonly clock: Clock,
    private readonly notify: Notify,
  ) {
    void this.work();
  }

  /**
   * Adds a stored file to the estimate. Flushed files are not subtracted, so between counts the estimate is too high.
   */
  stored({ addedBytes, isNew }: Committed): void {
    const add = ({ files, bytes }: Usage): Usage => ({ files: files + Number(isNew), bytes: bytes + addedBytes });
    this.usage = add(this.usage);
    this.addedMeanwhile = add(this.addedMeanwhile);
    if (this.needsEviction()) void this.work();
  }

  stop(): void {
    this.state = 'stopped';
    this.cancelTimer?.();
  }

  private get lowWaterBytes(): number {
    return LOW_WATER * (this.maxBytes ?? Number.POSITIVE_INFINITY);
  }

  private isOver({ bytes }: Usage): boolean {
    return this.maxBytes !== undefined && bytes > this.maxBytes;
  }

  private isStopped(): boolean {
    return this.state === 'stopped';
  }

  private async work(): Promise<void> {
    if (this.state !== 'idle') return;
    this.state = 'working';
    this.cancelTimer?.();
    let measurement = await this.count();
    if (this.isOver(measurement) && measurement.hasDisposable && (await this.removeDisposable()))
      measurement = await this.count();
    const { extraShare } = this;
    // The count decides, since `usage` still includes files that have been flushed.
    const freed = this.isOver(measurement) ? await this.evict(measurement) : { files: 0, bytes: 0 };
    if (this.isStopped()) return;
    if (measurement.bytes - freed.bytes <= this.lowWaterBytes) this.failures = 0;
    const added = this.addedMeanwhile;
    const counted = { files: measurement.files + added.files, bytes: measurement.bytes + added.bytes };
    const { isPartial } = measurement;
    const before = isPartial && this.usage.bytes > counted.bytes ? this.usage : counted;
    this.usage = { files: before.files - freed.files, bytes: before.bytes - freed.bytes };
    // Until the retry, fills start no count: it would only compete with them for descriptors.
    this.state = isPartial ? 'awaits-retry' : 'idle';
    this.cancelTimer = this.clock.after(isPartial ? SHORTEST_PAUSE_MS : pauseMs(this.usage), () => {
      this.state = 'idle';
      void this.work();
    });
    if (this.needsEviction() && (freed.bytes > 0 || added.bytes > 0 || this.extraShare > extraShare)) void this.work();
  }

  /** While the limit cannot be kept, a search after each fill would keep the process busy for nothing. */
  private needsEviction(): boolean {
    const hasGrown = this.addedMeanwhile.bytes >= (this.maxBytes ?? 0) - this.lowWaterBytes;
    return this.isOver(this.usage) && (this.failures < FAILURES_BEFORE_WARNING || hasGrown);
  }

  /** A sidecar without a body, or a file that could never stay. No page should go to make room for either. */
  private isDisposable({ kind, bytes }: WalkedItem): boolean {
    return kind === 'orphan' || (kind === 'file' && bytes > this.lowWaterBytes);
  }

  /** A disposable file that has come since those were removed counts as the least recently used. */
  private async *walk(onUnreadable?: (folder: string, error: unknown) => void): AsyncGenerator<WalkedItem> {
    for await (const found of walkCache(this.docroot, this.nested, onUnreadable)) {
      if (this.isStopped()) return;
      yield found.kind === 'file' && this.isDisposable(found) ? { ...found, usedAt: 0 } : found;
    }
  }

  private async count(): Promise<Measurement> {
    const measurement = new Measurement();
    this.addedMeanwhile = { files: 0, bytes: 0 };
    const onUnreadable = (folder: string, error: unknown): void => {
      measurement.isPartial ||= errorCode(error) === 'EMFILE' || errorCode(error) === 'ENFILE';
      this.warn('cannot count the files in', folder, error);
    };
    const readsSidecars = this.hasForeignFiles;
    this.hasForeignFiles = false;
    for await (const found of this.walk(onUnreadable)) {
      if (readsSidecars && found.kind === 'file' && isForeign(found.path)) this.hasForeignFiles = true;
      else {
        measurement.add(found);
        measurement.hasDisposable ||= this.isDisposable(found);
      }
    }
    if (readsSidecars || !this.isOver(measurement)) return measurement;
    this.hasForeignFiles = measurement.spread(PROBED_FILES).some(isForeign);
    return this.hasForeignFiles ? this.count() : measurement;
  }

  /** Also removes the folders that this empties. False if it freed nothing. */
  private async removeDisposable(): Promise<boolean> {
    let bytes = 0;
    for await (const found of this.walk()) {
      if (found.kind !== 'file' || this.isDisposable(found)) bytes += this.tryToRemove(found);
    }
    return bytes > 0;
  }

  private async evict(measurement: Measurement): Promise<Usage> {
    const excess = measurement.bytes - this.lowWaterBytes;
    const share = excess / measurement.bytes + this.extraShare;
    const newestToGo = measurement.cutOffFor(share);
    const evictedBefore = this.evicted;
    let bytes = 0;
    for await (const found of this.walk()) {
      if (found.kind !== 'file' || (bytes < excess && found.usedAt <= newestToGo)) bytes += this.tryToRemove(found);
    }
    if (bytes >= excess) this.extraShare /= 2;
    else if (!Number.isFinite(newestToGo)) this.countFailure();
    else if (bytes < excess / 2) this.extraShare += share;
    return { files: this.evicted - evictedBefore, bytes };
  }

  private countFailure(): void {
    if (this.isStopped() || ++this.failures < FAILURES_BEFORE_WARNING) return;
    const message = `/maxSize leaves no room in ${this.docroot}: files of another user, or folders that hold no cached page, take it up`;
    this.notify('warn', message, message);
  }

  private tryToRemove(found: WalkedItem): number {
    try {
      return this.remove(found);
    } catch (error) {
      // It is no fault if a flush has removed this one, or a fill has used its folder.
      if (!isAbsence(error) && errorCode(error) !== 'ENOTEMPTY') this.warn('cannot evict', found.path, error);
      return 0;
    }
  }

  /** Returns the bytes that were freed. A folder stays unless it is empty, and a compressed form unless its body is gone. */
  private remove({ kind, path, bytes }: WalkedItem): number {
    if (kind === 'folder') return !this.keptFolders.includes(path) && pruneFolder(path) ? bytes : 0;
    if (kind === 'compressed') return !examine(bodyOf(path)) && unlinkIfPresent(path) ? bytes : 0;
    const forms = COMPRESSED_ENDINGS.flatMap((ending) => examine(path + ending) ?? []);
    if (!hasOwnSidecar(path) || !isPlainFolder(this.docroot, dirname(path))) return 0;
    removeCached(path);
    if (kind === 'file') this.evicted++;
    return forms.reduce((sum, stats) => sum + diskBytes(stats), bytes);
  }

  private warn(problem: string, path: string, error: unknown): void {
    this.notify('warn', `${problem} ${path}: ${describeError(error)}`, `${problem} ${this.docroot}`);
  }
}
