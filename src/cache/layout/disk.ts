import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  futimesSync,
  lstatSync,
  mkdirSync,
  openSync,
  renameSync,
  type Stats,
  statSync,
  unlinkSync,
  writeSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { errorCode } from '../../base/errors.ts';
import { RESERVED_NAME } from '../../config/reserved-name.ts';

// Metadata and small files are handled synchronously. On a local disk that is quicker than the thread pool, and it
// means that no flush can arrive between a check and the step that relies on it.

export function isAbsence(error: unknown): boolean {
  const code = errorCode(error);
  return code === 'ENOENT' || code === 'ENOTDIR' || code === 'ENAMETOOLONG';
}

/** The time of a statfile that no flush has touched. It is earlier than every fill, so it outdates nothing. */
export const LONG_AGO_MS = 1000;
/** What was read from the disk is trusted for this long, so that a change made by hand is noticed within a second. */
export const RECHECK_MS = 950;

/** What is at the path itself, without following a link there. Undefined if there is nothing. */
export function examine(path: string): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (isAbsence(error)) return undefined;
    throw error;
  }
}

/** A docroot that is a disk of its own has a lost+found. If we cannot enter it, nothing in it can be cached or served. */
export function isClosedLostAndFound(folder: string): boolean {
  if (!folder.endsWith('/lost+found')) return false;
  try {
    accessSync(folder, constants.X_OK);
    return false;
  } catch (error) {
    return errorCode(error) === 'EACCES';
  }
}

/** Undefined if there is no such file. */
export function modifiedAt(path: string): number | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false })?.mtimeMs;
  } catch (error) {
    if (isAbsence(error)) return undefined;
    throw error;
  }
}

export function unlinkIfPresent(path: string): boolean {
  try {
    unlinkSync(path);
    return true;
  } catch (error) {
    if (isAbsence(error)) return false;
    throw error;
  }
}

/** Whether `folder`, which is in the docroot, exists and is reached from there without passing a link. */
export function isPlainFolder(docroot: string, folder: string): boolean {
  if (folder === docroot) return true;
  return isPlainFolder(docroot, dirname(folder)) && (examine(folder)?.isDirectory() ?? false);
}

const temporaryName = (): string => `${process.pid}-${Math.floor(Math.random() * Number.MAX_SAFE_INTEGER)}`;

function touchInPlace(path: string, timeMs: number, mode: number, extraFlags: number): void {
  const fd = openSync(path, constants.O_WRONLY | constants.O_CREAT | constants.O_NOFOLLOW | extraFlags, mode);
  try {
    futimesSync(fd, timeMs / 1000, timeMs / 1000);
  } finally {
    closeSync(fd);
  }
}

/** Creates the file if need be, and dates it. A link is replaced, and so is another user's file, such as `sudo touch` makes. */
export function touch(path: string, timeMs: number, mode: number, extraFlags = 0): void {
  try {
    touchInPlace(path, timeMs, mode, extraFlags);
  } catch (error) {
    if (!['ELOOP', 'EACCES', 'EPERM'].includes(errorCode(error) ?? '') || extraFlags & constants.O_EXCL) throw error;
    // By a rename, since a statfile that is missing for a moment would undo its flushes.
    const replacement = `${dirname(path)}/${temporaryName()}${RESERVED_NAME}`;
    try {
      touchInPlace(replacement, timeMs, mode, constants.O_EXCL);
      renameSync(replacement, path);
    } catch {
      if (existsSync(replacement)) unlinkIfPresent(replacement);
      throw error;
    }
  }
}

const BLOCK_BYTES = 4096;

/** About how much of the disk a file of this size takes. */
export function inWholeBlocks(size: number): number {
  return Math.ceil(size / BLOCK_BYTES) * BLOCK_BYTES;
}

/** Folders need the search bit wherever `/mode` grants reading. */
export function folderMode(mode: number): number {
  return mode | ((mode & 0o444) >> 2);
}

export function temporaryFolder(docroot: string): string {
  return `${docroot}/${RESERVED_NAME}/tmp`;
}

/**
 * Creates a file on the docroot's file system, open for reading and writing. All are in one folder, and named after
 * their process, so that those of a dead one can be swept without a search.
 */
export function openTemporary(docroot: string, mode: number): { readonly path: string; readonly fd: number } {
  const path = `${temporaryFolder(docroot)}/${temporaryName()}`;
  try {
    return { path, fd: openSync(path, 'wx+', mode) };
  } catch (error) {
    if (!isAbsence(error)) throw error;
    mkdirSync(temporaryFolder(docroot), { recursive: true, mode: folderMode(mode) });
    return { path, fd: openSync(path, 'wx+', mode) };
  }
}

export function writeAll(fd: number, content: Buffer): void {
  for (let done = 0; done < content.length; ) done += writeSync(fd, content, done);
}

/** Writes a small file so that a reader sees all of it or none. */
export function replaceFile(docroot: string, path: string, content: string | Buffer, mode: number): void {
  const temporary = openTemporary(docroot, mode);
  try {
    writeAll(temporary.fd, typeof content === 'string' ? Buffer.from(content) : content);
    renameSync(temporary.path, path);
  } catch (error) {
    unlinkIfPresent(temporary.path);
    throw error;
  } finally {
    closeSync(temporary.fd);
  }
}
