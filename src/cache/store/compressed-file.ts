// A compressed form on disk, beside its body. docs/formats.md describes it.

import { closeSync, fstatSync, readFileSync, readSync, renameSync, type Stats, writeSync } from 'node:fs';
import type { Coding, Encoder } from '../../http/message.ts';
import { OpenFile } from '../../http/open-file.ts';
import { DIGEST_CHARACTERS, digestOf, finishDigest, newDigest } from '../layout/digest.ts';
import { examine, openTemporary, replaceFile, unlinkIfPresent, writeAll } from '../layout/disk.ts';
import { compressedPath } from '../layout/slot.ts';
import type { Entry } from './entry.ts';
import { openIfSame } from './entry-file.ts';

const FORMAT_AND_VERSION = 'dispatchd-compressed 1';
/** A larger one is checked piece by piece, so that other visitors are not held up. */
const LARGEST_READ_AT_ONCE = 2 * 1024 * 1024 + 64 * 1024;

/** The first line names the body that it was made from, and holds a digest of the rest. */
const firstLineOf = (entry: Entry, digestOfRest: string): string =>
  `${FORMAT_AND_VERSION} ${entry.bodyId} ${digestOfRest}\n`;
const firstLineLength = (entry: Entry): number => firstLineOf(entry, '').length + DIGEST_CHARACTERS;

/** Undefined if the body has been replaced or removed. */
function modeOfBody(entry: Entry): number | undefined {
  const body = examine(entry.path);
  return body && entry.isSameFile(body) ? body.mode & 0o777 : undefined;
}

/** A flush in another process removes the body first, so either that flush or this function removes the new file. */
function removeIfOrphaned(entry: Entry, path: string): boolean {
  if (examine(entry.path)) return false;
  unlinkIfPresent(path);
  return true;
}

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
    this.start = firstLineLength(entry);
    this.length = stats.size - this.start;
  }

  /** Undefined if there is none, or it was made from another body, or is damaged. */
  static read(entry: Entry, coding: Coding): CompressedFile | undefined {
    const path = compressedPath(entry.path, coding);
    try {
      const stats = examine(path);
      if (!stats?.isFile() || stats.size > LARGEST_READ_AT_ONCE) return undefined;
      const file = new CompressedFile(entry, coding, stats);
      const content = readFileSync(path);
      const firstLine = firstLineOf(entry, digestOf(content.subarray(file.start)));
      return content.toString('latin1', 0, file.start) === firstLine ? file : undefined;
    } catch {
      return undefined;
    }
  }

  /** Like `read`, but for a form of any size. */
  static async readInPieces(entry: Entry, coding: Coding): Promise<CompressedFile | undefined> {
    const path = compressedPath(entry.path, coding);
    const stats = examine(path);
    if (!stats?.isFile() || stats.size <= firstLineLength(entry)) return undefined;
    const file = new CompressedFile(entry, coding, stats);
    const fd = openIfSame(path, file);
    if (fd === undefined) return undefined;
    const opened = new OpenFile(fd);
    try {
      const firstLine = Buffer.alloc(file.start);
      readSync(fd, firstLine, 0, file.start, 0);
      const digest = newDigest();
      for await (const chunk of opened.stream(file.start, file.length)) digest.update(chunk);
      return firstLine.toString('latin1') === firstLineOf(entry, finishDigest(digest)) ? file : undefined;
    } finally {
      opened.close();
    }
  }

  /** Returns the file's size. Undefined if the body has changed meanwhile; throws if the disk refuses. */
  static write(entry: Entry, coding: Coding, bytes: Buffer): number | undefined {
    const path = compressedPath(entry.path, coding);
    const mode = modeOfBody(entry);
    if (mode === undefined) return undefined;
    const content = Buffer.concat([Buffer.from(firstLineOf(entry, digestOf(bytes))), bytes]);
    replaceFile(entry.docroot, path, content, mode);
    return removeIfOrphaned(entry, path) ? undefined : content.length;
  }

  /** Like `write`, but it compresses the body itself, and never holds all of it. */
  static async writeInPieces(entry: Entry, coding: Coding, encode: Encoder): Promise<CompressedFile | undefined> {
    const path = compressedPath(entry.path, coding);
    const mode = modeOfBody(entry);
    if (mode === undefined) return undefined;
    const temporary = openTemporary(entry.docroot, mode);
    try {
      writeAll(temporary.fd, Buffer.alloc(firstLineLength(entry)));
      const digest = newDigest();
      for await (const chunk of encode({ kind: 'file', file: new OpenFile(entry), start: 0, length: entry.size })) {
        digest.update(chunk);
        writeAll(temporary.fd, chunk);
      }
      writeSync(temporary.fd, firstLineOf(entry, finishDigest(digest)), 0);
      if (!entry.isOnDisk()) return undefined;
      renameSync(temporary.path, path);
      return removeIfOrphaned(entry, path) ? undefined : new CompressedFile(entry, coding, fstatSync(temporary.fd));
    } finally {
      closeSync(temporary.fd);
      unlinkIfPresent(temporary.path);
    }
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
