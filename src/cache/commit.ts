import { constants, lstatSync, lutimesSync, mkdirSync, renameSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { errorCode } from '../base/errors.ts';
import type { HeaderList } from '../http/headers.ts';
import { folderMode, temporaryPath, touch, unlinkIfPresent } from './disk.ts';
import { formatSidecar } from './sidecar.ts';
import { foldersAbove, PRIVATE, type Slot, STATFILE } from './slot.ts';

/** Before any fill, including one for the same new folder that started earlier and lands later. */
export const LONG_AGO_MS = 1000;

export interface Fetched {
  /** The bytes, or the temporary file that already holds them. */
  readonly content: Buffer | string;
  readonly digest: string;
  readonly headers: HeaderList;
  readonly tags: readonly string[];
  /** From before the render was asked. */
  readonly startedAt: number;
  readonly expiresAt: number | undefined;
}

/** Runs a step that another worker may just have done. */
function unlessDone(step: () => void): void {
  try {
    step();
  } catch (error) {
    if (errorCode(error) !== 'EEXIST') throw error;
  }
}

/** False if a file or a link stands where a folder is needed. */
function makeFolders({ config, docroot, file }: Slot): boolean {
  for (const [index, folder] of foldersAbove(docroot, file).entries()) {
    const existing = lstatSync(folder, { throwIfNoEntry: false });
    if (existing && !existing.isDirectory()) return false;
    if (existing) continue;
    unlessDone(() => mkdirSync(folder, folderMode(config.mode)));
    // Without a statfile of its own, a site would answer to its parent's, which every sibling's flush touches.
    if (index < (config.statfilesLevel ?? 0) && !folder.endsWith(PRIVATE)) {
      unlessDone(() => touch(join(folder, STATFILE), LONG_AGO_MS, config.mode, constants.O_EXCL));
    }
  }
  return !lstatSync(file, { throwIfNoEntry: false })?.isDirectory();
}

/** Writes a small file so that a reader sees all of it or none. */
export function replaceFile({ config, docroot }: Slot, path: string, content: string): void {
  const temporary = temporaryPath(docroot, config.mode);
  try {
    writeFileSync(temporary, content, { mode: config.mode, flag: 'wx' });
    renameSync(temporary, path);
  } catch (error) {
    unlinkIfPresent(temporary);
    throw error;
  }
}

/**
 * Puts a fetched body in its place. False on a clash of file and folder; throws if the disk refuses.
 * The sidecar goes first and the body last: a crash in between leaves a pair that does not fit, which is a miss.
 */
export function commit(slot: Slot, { content, digest, headers, tags, startedAt, expiresAt }: Fetched): boolean {
  const { config, docroot, file } = slot;
  const temporary = typeof content === 'string' ? content : temporaryPath(docroot, config.mode);
  try {
    if (typeof content !== 'string') writeFileSync(temporary, content, { mode: config.mode, flag: 'wx' });
    if (!makeFolders(slot)) {
      unlinkIfPresent(temporary);
      return false;
    }
    utimesSync(temporary, startedAt / 1000, startedAt / 1000);
    const { size, mtimeMs } = statSync(temporary);
    replaceFile(slot, `${file}.h`, formatSidecar({ size, modifiedAt: mtimeMs, digest, headers, tags }));
    markUsed(file, startedAt);
    if (expiresAt === undefined) unlinkIfPresent(`${file}.ttl`);
    else touch(`${file}.ttl`, expiresAt, config.mode);
    renameSync(temporary, file);
    return true;
  } catch (error) {
    unlinkIfPresent(temporary);
    throw error;
  }
}

/** The body goes first: without its sidecars it would be served, and never expire. */
export function removeCached(file: string): void {
  for (const ending of ['', '.h', '.ttl']) unlinkIfPresent(file + ending);
}

/** A sidecar's time says when its file was last used, for eviction. */
export function markUsed(file: string, timeMs: number): void {
  try {
    lutimesSync(`${file}.h`, timeMs / 1000, timeMs / 1000);
  } catch {
    // A file with no sidecar is never evicted.
  }
}
