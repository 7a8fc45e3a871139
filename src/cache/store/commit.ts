// Writes a fetched body and its sidecars into the docroot, in an order that is safe against crashes and flushes.

import {
  closeSync,
  constants,
  existsSync,
  fchmodSync,
  fstatSync,
  futimesSync,
  lutimesSync,
  mkdirSync,
  openSync,
  renameSync,
  type Stats,
  writeFileSync,
} from 'node:fs';
import { errorCode } from '../../base/errors.ts';
import type { RecentFlushes } from '../flush/recent.ts';
import {
  examine,
  folderMode,
  inWholeBlocks,
  LONG_AGO_MS,
  openTemporary,
  replaceFile,
  touch,
  unlinkIfPresent,
  writeAll,
} from '../layout/disk.ts';
import type { DiskLocation, Placement } from '../layout/placement.ts';
import type { SidecarContent } from '../layout/sidecar.ts';
import { formatSidecar, NEEDS_SIDECAR } from '../layout/sidecar.ts';
import { SIDECAR_ENDINGS, type Slot, STATFILE } from '../layout/slot.ts';

/** What another worker, a flush or the evictor may cause by changing the folders under a commit. */
const FOLDER_RACES = new Set(['ENOENT', 'ENOTDIR', 'EISDIR', 'ENOTEMPTY']);

const MAX_LOOKS = 2;

export interface Fetched extends SidecarContent {
  /** The bytes, or the temporary file that already holds them. */
  readonly content: Buffer | string;
  /** From before the render was asked. */
  readonly startedAt: number;
}

export interface Committed {
  readonly path: string;
  /** About how much more of the disk is in use. */
  readonly addedBytes: number;
  readonly isNew: boolean;
}

interface CommitContext {
  readonly placement: Placement;
  readonly flushes: RecentFlushes;
  readonly now: number;
  /** Set if the miss found no file a moment ago. The first try then saves a look at the disk. */
  readonly isProbablyNew: boolean;
}

/** A body in its temporary file, which is still open. */
interface StagedBody {
  readonly path: string;
  readonly fd: number;
  /** Its size and time as the disk keeps them. */
  readonly stats: Stats;
}

const IN_VARIANTS = /(?<!\.dir)\.dispatchd$/;

/**
 * Runs a step that creates a file or folder. Returns false if that exists already, as when another worker was quicker.
 */
function unlessDone(step: () => void): boolean {
  try {
    step();
    return true;
  } catch (error) {
    if (errorCode(error) !== 'EEXIST') throw error;
    return false;
  }
}

function makeFolders({ config, docroot }: Slot, folders: readonly string[], flushes: RecentFlushes): void {
  for (const folder of folders) {
    unlessDone(() => mkdirSync(folder, folderMode(config.mode)));
    const below = folder.slice(docroot.length);
    // Without a statfile of its own, a site would answer to its parent's, which every sibling's flush touches.
    if (below.split('/').length - 1 <= (config.statfilesLevel ?? 0) && !IN_VARIANTS.test(below)) {
      // A flush during the fill could not touch it, and another farm that shares the docroot may go by it.
      const statfile = `${folder}/${STATFILE}`;
      unlessDone(() => touch(statfile, flushes.lastTouchOf(statfile) ?? LONG_AGO_MS, config.mode, constants.O_EXCL));
    }
  }
}

/** Puts the body in a temporary file that is dated from its fill. */
function stageBody({ config, docroot }: Slot, { content, startedAt }: Fetched): StagedBody {
  const { path, fd } =
    typeof content === 'string' ? { path: content, fd: openSync(content, 'r') } : openTemporary(docroot, config.mode);
  try {
    if (typeof content !== 'string') writeAll(fd, content);
    futimesSync(fd, startedAt / 1000, startedAt / 1000);
    return { path, fd, stats: fstatSync(fd) };
  } catch (error) {
    closeSync(fd);
    unlinkIfPresent(path);
    throw error;
  }
}

/**
 * For a body whose predecessor has gone and left its sidecar. An `rm -rf` may be between the two, and then removes the
 * new sidecar. The body would pass for the operator's own file, which has no headers and never expires.
 */
function requireSidecar({ fd, stats }: StagedBody): void {
  try {
    fchmodSync(fd, stats.mode | NEEDS_SIDECAR);
  } catch {
    // Not every file system has that bit.
  }
}

/** Returns false, and writes nothing, if the location was assumed to be free and has a sidecar. */
function writeSidecar({ config, docroot }: Slot, location: DiskLocation, body: StagedBody, text: string): boolean {
  const { path, stats, isAssumed } = location;
  // Nobody reads the sidecar of a body that is not there, so a first one needs no temporary file.
  if (!stats && unlessDone(() => writeFileSync(`${path}.h`, text, { flag: 'wx', mode: config.mode }))) return true;
  if (isAssumed) return false;
  if (!stats || stats.mode & NEEDS_SIDECAR) requireSidecar(body);
  replaceFile(docroot, `${path}.h`, text, config.mode);
  return true;
}

/**
 * The sidecar goes first and the body last: a crash in between leaves a pair that does not fit, which is a miss.
 * `removeCached` may run in another process meanwhile. Each looks again after its last step, so that whichever
 * finishes later removes a body that has lost its sidecar.
 */
function place(
  slot: Slot,
  location: DiskLocation,
  fetched: Fetched,
  body: StagedBody,
): 'placed' | 'occupied' | 'removed' {
  const { path } = location;
  const content = path === slot.file ? fetched : { ...fetched, plainKey: slot.plainKey };
  if (!writeSidecar(slot, location, body, formatSidecar(body.stats.size, body.stats.mtimeMs, content)))
    return 'occupied';
  if (mayBeEvicted(slot)) markUsed(path, fetched.startedAt);
  if (fetched.expiresAt !== undefined) touch(`${path}.ttl`, fetched.expiresAt, slot.config.mode);
  else if (!location.isAssumed) unlinkIfPresent(`${path}.ttl`);
  try {
    renameSync(body.path, path);
  } catch (error) {
    if (errorCode(error) !== 'EISDIR') throw error;
    removeCached(path);
    return 'occupied';
  }
  if (existsSync(`${path}.h`)) return 'placed';
  removeCached(path);
  return 'removed';
}

/** Returns where the body has been put. If the place is not as it was found or assumed, it looks again. */
function findAndPlace(
  slot: Slot,
  fetched: Fetched,
  body: StagedBody,
  { placement, flushes, now, isProbablyNew }: CommitContext,
): DiskLocation | undefined {
  for (let tries = isProbablyNew ? 0 : 1; tries <= MAX_LOOKS; tries++) {
    try {
      const location = placement.locate(slot.docroot, slot.key, tries === 0);
      const presentAt = location?.stats?.mtimeMs ?? 0;
      // A file that is dated in the future was not put there by a fill.
      if (!location || (presentAt > body.stats.mtimeMs && presentAt <= now)) return undefined;
      makeFolders(slot, location.missingFolders, flushes);
      const result = place(slot, location, fetched, body);
      if (result !== 'occupied') return result === 'placed' ? location : undefined;
    } catch (error) {
      if (tries === MAX_LOOKS || !FOLDER_RACES.has(errorCode(error) ?? '')) throw error;
      placement.forget();
    }
  }
  return undefined;
}

function bytesWithSidecar(stats: Stats | undefined): number {
  return stats ? inWholeBlocks(stats.size) + inWholeBlocks(1) : 0;
}

/** Puts a fetched body in its place. Undefined if a link or a newer version is there; throws if the disk refuses. */
export function commit(
  slot: Slot,
  fetched: Fetched,
  context: CommitContext,
): { readonly file: Committed; readonly stats: Stats } | undefined {
  const body = stageBody(slot, fetched);
  let location: DiskLocation | undefined;
  try {
    location = findAndPlace(slot, fetched, body, context);
    if (!location) return undefined;
    const folderBytes = location.missingFolders.length * inWholeBlocks(1);
    const addedBytes = bytesWithSidecar(body.stats) - bytesWithSidecar(location.stats) + folderBytes;
    // The rename has changed the file's ctime, by which the index knows it.
    return { file: { path: location.path, addedBytes, isNew: !location.stats }, stats: fstatSync(body.fd) };
  } finally {
    closeSync(body.fd);
    if (!location) unlinkIfPresent(body.path);
  }
}

/**
 * The body is removed first, since without its sidecars it would be served and never expire. It is removed again at
 * the end, in case a worker has stored a new one meanwhile.
 */
export function removeCached(path: string): void {
  for (const ending of ['', ...SIDECAR_ENDINGS, ''])
    if (examine(path + ending)?.isDirectory() === false) unlinkIfPresent(path + ending);
}

export function mayBeEvicted({ config, variantKey }: Slot): boolean {
  return config.maxSizeBytes !== undefined || variantKey !== '';
}

/** A sidecar's time says when its file was last used, for eviction. */
export function markUsed(path: string, timeMs: number): void {
  try {
    lutimesSync(`${path}.h`, timeMs / 1000, timeMs / 1000);
  } catch {
    // A file with no sidecar is never evicted.
  }
}
