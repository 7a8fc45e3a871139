import { randomBytes } from 'node:crypto';
import {
  closeSync,
  constants,
  futimesSync,
  lstatSync,
  mkdirSync,
  openSync,
  rmdirSync,
  statSync,
  unlinkSync,
} from 'node:fs';
import { join } from 'node:path';
import { errorCode } from '../base/errors.ts';
import { foldersAbove, PRIVATE } from './slot.ts';

// Metadata and small files are handled synchronously. On a local disk that is quicker than the thread pool, and it
// means that no flush can arrive between a check and the step that relies on it.

export function isAbsence(error: unknown): boolean {
  const code = errorCode(error);
  return code === 'ENOENT' || code === 'ENOTDIR' || code === 'ENAMETOOLONG';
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

/** Whether `folder` exists and is reached from the docroot without passing a link. The docroot may be one itself. */
export function isPlainFolder(docroot: string, folder: string): boolean {
  try {
    if (folder === docroot) return statSync(docroot).isDirectory();
    return [...foldersAbove(docroot, folder), folder].every((step) => lstatSync(step).isDirectory());
  } catch (error) {
    if (isAbsence(error) || errorCode(error) === 'ELOOP') return false;
    throw error;
  }
}

/** Creates the file if need be, and dates it. A link in its place is replaced, not followed. */
export function touch(path: string, timeMs: number, mode: number, extraFlags = 0): void {
  const flags = constants.O_WRONLY | constants.O_CREAT | constants.O_NOFOLLOW | extraFlags;
  let fd: number;
  try {
    fd = openSync(path, flags, mode);
  } catch (error) {
    if (errorCode(error) !== 'ELOOP') throw error;
    unlinkSync(path);
    fd = openSync(path, flags, mode);
  }
  try {
    futimesSync(fd, timeMs / 1000, timeMs / 1000);
  } finally {
    closeSync(fd);
  }
}

/** Folders need the search bit wherever `/mode` grants reading. */
export function folderMode(mode: number): number {
  return mode | ((mode & 0o444) >> 2);
}

export function temporaryFolder(docroot: string): string {
  return join(docroot, PRIVATE, 'tmp');
}

const processTag = `${process.pid}-${randomBytes(4).toString('hex')}`;
let serial = 0;

/** A fresh name on the docroot's file system. They are all in one folder, so sweeping them needs no search. */
export function temporaryPath(docroot: string, mode: number): string {
  const folder = temporaryFolder(docroot);
  mkdirSync(folder, { recursive: true, mode: folderMode(mode) });
  return join(folder, `${processTag}-${serial++}`);
}

export function removeIfEmpty(folder: string): void {
  try {
    rmdirSync(folder);
  } catch {
    // It is in use, or gone.
  }
}
