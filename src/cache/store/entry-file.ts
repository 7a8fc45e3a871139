// Reads cached files and their sidecars.

import { closeSync, constants, fstatSync, openSync, readSync, type Stats } from 'node:fs';
import { errorCode } from '../../base/errors.ts';
import { HeaderList } from '../../http/headers.ts';
import { finishDigest, newDigest } from '../layout/digest.ts';
import { isSameTime, NEEDS_SIDECAR, parseSidecar, type Sidecar } from '../layout/sidecar.ts';

export const READ_FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;
const MAX_SIDECAR_BYTES = 1024 * 1024;
/** A larger body is checked against its sidecar by size and time only: hashing it would hold other visitors up. */
export const LARGEST_HASHED_BODY = 2 * 1024 * 1024;
/** Dispatcher appends `_YYYYXXXXXX` while it writes. Such a leftover may be cut short, and no rule for its page matches it. */
const DISPATCHER_TEMPORARY = /\.[^./]+_[A-Za-z\d]{10}$/;

function withFile<Result>(path: string, use: (fd: number) => Result): Result {
  const fd = openSync(path, READ_FLAGS);
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

/** `foreign` for a file that is not ours to trust; undefined when there is none. */
export function readSidecar(path: string): Sidecar | 'foreign' | undefined {
  try {
    return withFile(`${path}.h`, (fd) => {
      const { size } = fstatSync(fd);
      if (size >= MAX_SIDECAR_BYTES) return 'foreign';
      const bytes = Buffer.allocUnsafe(size);
      return parseSidecar(bytes.toString('utf8', 0, readSync(fd, bytes, 0, size, 0))) ?? 'foreign';
    });
  } catch (error) {
    return errorCode(error) === 'ENOENT' ? undefined : 'foreign';
  }
}

function hashFile(path: string, size: number, scratch: Buffer): string {
  return withFile(path, (fd) => {
    const hash = newDigest();
    for (let position = 0, read = 1; position < size && read > 0; position += read) {
      read = readSync(fd, scratch, 0, scratch.length, position);
      hash.update(scratch.subarray(0, read));
    }
    return finishDigest(hash);
  });
}

/** The sidecar of a body, once it has been seen to fit it; or one made up, for a file that has none. Otherwise undefined. */
export function describeBody(path: string, stats: Stats, scratch: Buffer): Sidecar | undefined {
  const { size, mtimeMs } = stats;
  const sidecar = readSidecar(path);
  if (sidecar === 'foreign' || size === 0) return undefined;
  if (!sidecar && (stats.mode & NEEDS_SIDECAR || DISPATCHER_TEMPORARY.test(path))) return undefined;
  if (sidecar && (sidecar.size !== size || !isSameTime(sidecar.modifiedAt, stats))) return undefined;
  const digest = size <= LARGEST_HASHED_BODY ? hashFile(path, size, scratch) : undefined;
  if (sidecar) return (digest ?? sidecar.digest) === sidecar.digest ? sidecar : undefined;
  const standIn = digest ?? `${size.toString(16)}-${Math.floor(mtimeMs).toString(16)}`;
  return { size, modifiedAt: mtimeMs, digest: standIn, headers: HeaderList.EMPTY, tags: [] };
}

/** Undefined unless it is still the file that was seen there. Throws if descriptors have run out. */
export function openIfSame(path: string, known: { isSameFile(stats: Stats): boolean }): number | undefined {
  let fd: number;
  try {
    fd = openSync(path, READ_FLAGS);
  } catch (error) {
    if (errorCode(error) === 'EMFILE' || errorCode(error) === 'ENFILE') throw error;
    return undefined;
  }
  if (known.isSameFile(fstatSync(fd))) return fd;
  closeSync(fd);
  return undefined;
}
