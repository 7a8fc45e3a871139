// A compressed form on disk, beside its body. docs/formats.md describes it.

import { readFileSync, type Stats } from 'node:fs';
import type { Coding } from '../../http/message.ts';
import { DIGEST_CHARACTERS, digestOf } from '../layout/digest.ts';
import { examine, replaceFile, unlinkIfPresent } from '../layout/disk.ts';
import { compressedPath } from '../layout/slot.ts';
import type { Entry } from './entry.ts';
import { openIfSame } from './entry-file.ts';

const FORMAT_AND_VERSION = 'dispatchd-compressed 1';
/** A larger one is not written: checking it would hold other visitors up. */
export const LARGEST_COMPRESSED_BYTES = 2 * 1024 * 1024;

/** The first line names the body that it was made from, and holds a digest of the rest. */
const firstLineOf = (bodyDigest: string, bytes: Buffer): string =>
  `${FORMAT_AND_VERSION} ${bodyDigest} ${digestOf(bytes)}\n`;

/** What a worker knows of one such file, once it has seen that it fits its entry. */
export class CompressedFile {
  private readonly inode: number;
  private readonly changedAt: number;
  /** Where the compressed bytes start, and how many there are. */
  readonly start: number;
  readonly length: number;

  constructor(
    private readonly entry: Entry,
    readonly coding: Coding,
    stats: Stats,
  ) {
    this.inode = stats.ino;
    this.changedAt = stats.ctimeMs;
    this.start = FORMAT_AND_VERSION.length + entry.digest.length + DIGEST_CHARACTERS + 3;
    this.length = stats.size - this.start;
  }

  /** Undefined if there is none, or it was made from another body, or is damaged. */
  static read(entry: Entry, coding: Coding): CompressedFile | undefined {
    const path = compressedPath(entry.path, coding);
    try {
      const stats = examine(path);
      if (!stats?.isFile() || stats.size > LARGEST_COMPRESSED_BYTES + 1024) return undefined;
      const file = new CompressedFile(entry, coding, stats);
      const content = readFileSync(path);
      const firstLine = firstLineOf(entry.digest, content.subarray(file.start));
      return content.toString('latin1', 0, file.start) === firstLine ? file : undefined;
    } catch {
      return undefined;
    }
  }

  /** Returns the file's size. Undefined if the body has changed meanwhile; throws if the disk refuses. */
  static write(entry: Entry, coding: Coding, bytes: Buffer): number | undefined {
    const path = compressedPath(entry.path, coding);
    const body = examine(entry.path);
    if (!body || !entry.isSameFile(body)) return undefined;
    const content = Buffer.concat([Buffer.from(firstLineOf(entry.digest, bytes)), bytes]);
    replaceFile(entry.docroot, path, content, body.mode & 0o777);
    // A flush in another process removes the body first, so one of the two removes this file.
    if (examine(entry.path)) return content.length;
    unlinkIfPresent(path);
    return undefined;
  }

  isSameFile({ ino, ctimeMs, size }: Stats): boolean {
    return ino === this.inode && ctimeMs === this.changedAt && size === this.start + this.length;
  }

  /** Undefined if it, or its body, has been replaced or removed since. */
  openDescriptor(): number | undefined {
    const { entry, coding } = this;
    const fd = entry.isOnDisk() ? openIfSame(compressedPath(entry.path, coding), this) : undefined;
    if (fd === undefined) entry.compressedFiles = undefined;
    return fd;
  }
}
