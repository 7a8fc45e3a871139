import { describeError } from '../../base/errors.ts';
import type { Notify } from '../../base/notify.ts';
import type { Body, Coding, DerivedKey, Encoder } from '../../http/message.ts';
import { FileChanged, OpenFile } from '../../http/open-file.ts';
import type { CacheClock } from '../cache-clock.ts';
import { inWholeBlocks, isAbsence } from '../layout/disk.ts';
import type { Committed } from './commit.ts';
import { CompressedFile } from './compressed-file.ts';
import type { Entry } from './entry.ts';
import type { EntryIndex } from './entry-index.ts';
import type { MemoryTier } from './memory-tier.ts';

const IN_MEMORY: Readonly<Record<Coding, DerivedKey<Body | Promise<Body>>>> = {
  br: { name: 'br' },
  gzip: { name: 'gzip' },
};
/** What the index needs to remember one file. */
const RECORD_BYTES = 130;
/** A failed write of a large form is not tried again for this long, since each try compresses the whole file. */
const RETRY_AFTER_MS = 60_000;

/**
 * Keeps the gzip and brotli forms of cached files, so that each version is compressed once. They are held in the memory
 * tier while it has room. After that they are written beside their bodies, where all workers find them. The form of a
 * large file goes to the disk at once.
 */
export class CompressedForms {
  /** The large files whose forms are being checked or written. */
  private readonly underWay: Record<Coding, Map<Entry, Promise<void>>> = { br: new Map(), gzip: new Map() };
  private readonly failedAt: Record<Coding, WeakMap<Entry, number>> = { br: new WeakMap(), gzip: new WeakMap() };

  constructor(
    private readonly cacheClock: CacheClock,
    private readonly tier: MemoryTier,
    private readonly index: EntryIndex,
    private readonly onWritten: (file: Committed) => void,
    private readonly notify?: Notify,
  ) {}

  find(entry: Entry, coding: Coding, mayDefer: boolean): Body | Promise<Body> | undefined {
    const held = entry.derived(IN_MEMORY[coding]);
    if (held) return held;
    const file =
      entry.compressedFiles?.find((each) => each.coding === coding) ??
      this.remember(entry, CompressedFile.read(entry, coding));
    if (!file) return undefined;
    const { start, length } = file;
    const staysOnDisk = !this.tier.admits(entry, length);
    const source = staysOnDisk && mayDefer ? file : file.openDescriptor();
    if (source === undefined) return undefined;
    if (staysOnDisk) return { kind: 'file', file: new OpenFile(source), start, length };
    const bytes = Buffer.allocUnsafeSlow(length);
    return new OpenFile(source).readInto(bytes, 0, start, length) ? this.hold(entry, coding, bytes) : undefined;
  }

  /** Requests that come while it is being compressed wait for the same result. */
  keep(entry: Entry, coding: Coding, compressing: Promise<Buffer>): Promise<Body> {
    const key = IN_MEMORY[coding];
    const kept = compressing
      .finally(() => entry.keep(key, undefined, 0))
      .then((bytes): Body => {
        const isWorthMemory = this.tier.hasRoomFor(bytes.length) || this.tier.admits(entry, bytes.length);
        if (!isWorthMemory && this.write(entry, coding, bytes)) return { kind: 'bytes', bytes };
        // A copy, since a part of zlib's buffer would keep all of it alive.
        const own = Buffer.allocUnsafeSlow(bytes.length);
        bytes.copy(own);
        return this.hold(entry, coding, own);
      });
    entry.keep(key, kept, 0);
    return kept;
  }

  /** Requests that come meanwhile wait for the same file, and each then opens it for itself. */
  async compressToDisk(entry: Entry, coding: Coding, encode: Encoder): Promise<Body | undefined> {
    const underWay = this.underWay[coding];
    const done =
      underWay.get(entry) ?? this.readOrWriteLarge(entry, coding, encode).finally(() => underWay.delete(entry));
    underWay.set(entry, done);
    await done;
    return this.find(entry, coding, false);
  }

  private async readOrWriteLarge(entry: Entry, coding: Coding, encode: Encoder): Promise<void> {
    try {
      if (this.remember(entry, await CompressedFile.readInPieces(entry, coding))) return;
      if (this.cacheClock.now() < (this.failedAt[coding].get(entry) ?? 0) + RETRY_AFTER_MS) return;
      const file = this.remember(entry, await CompressedFile.writeInPieces(entry, coding, encode));
      if (file) this.reportWritten(entry, file.start + file.length);
    } catch (error) {
      // Each request then compresses for itself.
      this.reportFailure(entry, coding, error);
      this.failedAt[coding].set(entry, this.cacheClock.now());
    }
  }

  private hold(entry: Entry, coding: Coding, bytes: Buffer): Body {
    const body = { kind: 'bytes', bytes } as const;
    entry.keep(IN_MEMORY[coding], body, bytes.length);
    return body;
  }

  private remember(entry: Entry, file: CompressedFile | undefined): CompressedFile | undefined {
    if (!file) return undefined;
    entry.compressedFiles = entry.compressedFiles?.filter(({ coding }) => coding !== file.coding).concat(file) ?? [
      file,
    ];
    this.index.grow(entry, RECORD_BYTES);
    return file;
  }

  private reportWritten({ path }: Entry, size: number): void {
    this.onWritten({ path, addedBytes: inWholeBlocks(size), isNew: false });
  }

  private reportFailure({ path }: Entry, coding: Coding, error: unknown): void {
    // An operator can do nothing about a flush that came first, or a name that is too long for the form's ending.
    if (error instanceof FileChanged || isAbsence(error)) return;
    this.notify?.('warn', `cannot store the ${coding} form of ${path}: ${describeError(error)}`, 'compressed form');
  }

  private write(entry: Entry, coding: Coding, bytes: Buffer): boolean {
    try {
      const size = CompressedFile.write(entry, coding, bytes);
      if (size !== undefined) this.reportWritten(entry, size);
      return size !== undefined;
    } catch (error) {
      // The form is then held in memory.
      this.reportFailure(entry, coding, error);
      return false;
    }
  }
}
