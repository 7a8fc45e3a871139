import { closeSync, constants, fstatSync, lstatSync, openSync, readFileSync, readSync, type Stats } from 'node:fs';
import { dirname, extname } from 'node:path';
import { lookup as typeOfExtension } from 'mime-types';
import { errorCode } from '../base/errors.ts';
import { httpDate } from '../http/date.ts';
import { HeaderList } from '../http/headers.ts';
import type { Body, Reply, Version } from '../http/message.ts';
import { OpenFile } from '../http/open-file.ts';
import { isPlainFolder } from './disk.ts';
import { digestOf, parseSidecar, type Sidecar } from './sidecar.ts';
import type { Slot } from './slot.ts';

const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

export function withContentType(headers: HeaderList, file: string): HeaderList {
  if (headers.has('content-type')) return headers;
  return headers.add('Content-Type', typeOfExtension(extname(file)) || 'application/octet-stream');
}

/** The validators that every answer from the cache carries, unless the render's own were stored. */
export function withValidators(headers: HeaderList, digest: string, modifiedAt: number): HeaderList {
  const dated = headers.has('last-modified') ? headers : headers.add('Last-Modified', httpDate(modifiedAt));
  return (dated.has('etag') ? dated : dated.add('ETag', `"${digest}"`)).set('Accept-Ranges', 'bytes');
}

/** One version of one cached file: its headers, and its bytes too if it is small. */
export class Entry implements Version {
  readonly size: number;
  readonly modifiedAt: number;
  readonly tags: readonly string[];
  private readonly inode: number;
  private readonly headers: HeaderList;
  private readonly storedAge: number;
  private readonly body: Body | undefined;
  private prepared: Reply | undefined;
  private preparedAge: number | undefined;
  /** Set by the memory tier while it holds this entry. */
  onGrowth: (() => void) | undefined;
  derivedBytes = 0;

  constructor(
    readonly file: string,
    stats: Stats,
    sidecar: Pick<Sidecar, 'digest' | 'headers' | 'tags'>,
    readonly bytes: Buffer | undefined,
  ) {
    this.size = stats.size;
    this.modifiedAt = stats.mtimeMs;
    this.tags = sidecar.tags;
    this.inode = stats.ino;
    this.storedAge = Number(sidecar.headers.get('age')) || 0;
    this.headers = withValidators(withContentType(sidecar.headers, file), sidecar.digest, stats.mtimeMs);
    this.body = bytes && { kind: 'bytes', bytes, version: this };
  }

  charge(bytes: number): void {
    this.derivedBytes += bytes;
    this.onGrowth?.();
  }

  get headerBytes(): number {
    return [...this.headers.flat, ...this.tags].reduce((sum, part) => sum + part.length, 0);
  }

  private isSameFile(stats: Stats | undefined): boolean {
    return stats?.ino === this.inode && stats.mtimeMs === this.modifiedAt && stats.size === this.size;
  }

  isStillOnDisk(): boolean {
    try {
      return this.isSameFile(lstatSync(this.file, { throwIfNoEntry: false }));
    } catch {
      return false;
    }
  }

  /** The whole 200. Undefined if the body has to come from the disk, and has been replaced or removed there. */
  reply(now: number, sendAge: boolean): Reply | undefined {
    const age = sendAge ? this.storedAge + Math.max(0, Math.floor((now - this.modifiedAt) / 1000)) : undefined;
    if (this.prepared && this.preparedAge === age) return this.prepared;
    const headers = age === undefined ? this.headers : this.headers.set('Age', `${age}`);
    if (this.body) {
      this.prepared = { status: 200, headers, body: this.body, wire: { start: '', second: 0 } };
      this.preparedAge = age;
      return this.prepared;
    }
    try {
      const fd = openSync(this.file, READ_FLAGS);
      if (this.isSameFile(fstatSync(fd)))
        return {
          status: 200,
          headers,
          body: { kind: 'file', file: new OpenFile(fd), start: 0, length: this.size, version: this },
        };
      closeSync(fd);
    } catch {
      // Gone, which the caller treats as a miss.
    }
    return undefined;
  }
}

/** `foreign` for a file that is not ours to trust; undefined when there is none. */
export function readSidecar(file: string): Sidecar | 'foreign' | undefined {
  try {
    const fd = openSync(`${file}.h`, READ_FLAGS);
    try {
      return (fstatSync(fd).size < 1024 * 1024 && parseSidecar(readFileSync(fd, 'utf8'))) || 'foreign';
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    return errorCode(error) === 'ENOENT' ? undefined : 'foreign';
  }
}

function readOpened(file: string, fd: number, stats: Stats, memoryLimit: number): Entry | 'absent' {
  const sidecar = readSidecar(file);
  if (sidecar === 'foreign' || stats.size === 0) return 'absent';
  if (sidecar && (sidecar.size !== stats.size || Math.abs(sidecar.modifiedAt - stats.mtimeMs) >= 1)) return 'absent';
  // Not from the shared pool, of which a small file would pin a whole slab.
  const bytes = stats.size <= memoryLimit ? Buffer.allocUnsafeSlow(stats.size) : undefined;
  if (bytes && readSync(fd, bytes, 0, stats.size, 0) !== stats.size) return 'absent';
  const digest = bytes && digestOf(bytes);
  if (sidecar)
    return digest === undefined || digest === sidecar.digest ? new Entry(file, stats, sidecar, bytes) : 'absent';
  const standIn = digest ?? `${stats.size.toString(16)}-${Math.floor(stats.mtimeMs).toString(16)}`;
  return new Entry(file, stats, { digest: standIn, headers: HeaderList.EMPTY, tags: [] }, bytes);
}

/** Reads a cached file. Bodies up to `memoryLimit` are read whole, and checked against their digest. */
export function readEntry({ docroot, file }: Slot, memoryLimit: number): Entry | 'absent' | 'directory' | 'obstructed' {
  try {
    const seen = lstatSync(file, { throwIfNoEntry: false });
    if (!seen) return 'absent';
    if (seen.isDirectory()) return 'directory';
    if (!seen.isFile() || !isPlainFolder(docroot, dirname(file))) return 'obstructed';
    const fd = openSync(file, READ_FLAGS);
    try {
      return readOpened(file, fd, fstatSync(fd), memoryLimit);
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    return errorCode(error) === 'ENOTDIR' ? 'obstructed' : 'absent';
  }
}
