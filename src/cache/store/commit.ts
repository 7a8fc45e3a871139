// Writes a fetched body and its sidecars into the docroot, in an order that is safe against crashes and flushes.

import {
  closeSync,
  constants,
  existsSync,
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
import type { Location, Placement } from '../layout/placement.ts';
import { formatSidecar, type Sidecar } from '../layout/sidecar.ts';
import { SIDECAR_ENDINGS, type Slot, STATFILE } from '../layout/slot.ts';

/** What another worker, a flush or the evictor may cause by changing the folders under a commit. */
const FOLDER_RACES = new Set(['ENOENT', 'ENOTDIR', 'EISDIR', 'ENOTEMPTY']);

export interface Fetched extends Omit<Sidecar, 'size' | 'modifiedAt'> {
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

function makeFolders({ config, docroot }: Slot, folders: readonly string[]): void {
  for (const folder of folders) {
    unlessDone(() => mkdirSync(folder, folderMode(config.mode)));
    const below = folder.slice(docroot.length);
    // Without a statfile of its own, a site would answer to its parent's, which every sibling's flush touches.
    if (below.split('/').length - 1 <= (config.statfilesLevel ?? 0) && !IN_VARIANTS.test(below)) {
      unlessDone(() => touch(`${folder}/${STATFILE}`, LONG_AGO_MS, config.mode, constants.O_EXCL));
    }
  }
}

/** Puts the body in a temporary file that is dated from its fill. Returns the file, and its size and time as the disk keeps them. */
function stageBody({ config, docroot }: Slot, { content, startedAt }: Fetched): { path: string; stats: Stats } {
  const { path, fd } =
    typeof content === 'string' ? { path: content, fd: openSync(content, 'r') } : openTemporary(docroot, config.mode);
  try {
    if (typeof content !== 'string') writeAll(fd, content);
    futimesSync(fd, startedAt / 1000, startedAt / 1000);
    return { path, stats: fstatSync(fd) };
  } catch (error) {
    unlinkIfPresent(path);
    throw error;
  } finally {
    closeSync(fd);
  }
}

function writeSidecar({ config, docroot }: Slot, { path, stats }: Location, text: string): void {
  // Nobody reads the sidecar of a body that is not there, so a first one needs no temporary file.
  if (!stats && unlessDone(() => writeFileSync(`${path}.h`, text, { flag: 'wx', mode: config.mode }))) return;
  replaceFile(docroot, `${path}.h`, text, config.mode);
}

/**
 * The sidecar goes first and the body last: a crash in between leaves a pair that does not fit, which is a miss.
 * `removeCached` may run in another process meanwhile. Each looks again after its last step, so that whichever
 * finishes later removes a body that has lost its sidecar.
 */
function place(slot: Slot, location: Location, fetched: Fetched, body: { path: string; stats: Stats }): boolean {
  const { content, startedAt, ...sidecar } = fetched;
  const { path } = location;
  makeFolders(slot, location.missingFolders);
  writeSidecar(slot, location, formatSidecar({ size: body.stats.size, modifiedAt: body.stats.mtimeMs, ...sidecar }));
  if (mayBeEvicted(slot)) markUsed(path, startedAt);
  if (fetched.expiresAt !== undefined) touch(`${path}.ttl`, fetched.expiresAt, slot.config.mode);
  else if (location.stats) unlinkIfPresent(`${path}.ttl`);
  renameSync(body.path, path);
  if (existsSync(`${path}.h`)) return true;
  removeCached(path);
  return false;
}

/** Puts a fetched body in its place. Undefined if a link or a newer version is there; throws if the disk refuses. */
export function commit(
  slot: Slot,
  fetched: Fetched,
  placement: Placement,
  now: number,
): (Committed & { readonly inode: number }) | undefined {
  const body = stageBody(slot, fetched);
  const attempt = (): Committed | undefined => {
    const location = placement.locate(slot.docroot, slot.key);
    const presentAt = location?.stats?.mtimeMs ?? 0;
    // A file that is dated in the future was not put there by a fill.
    if (!location || (presentAt > body.stats.mtimeMs && presentAt <= now) || !place(slot, location, fetched, body))
      return undefined;
    const withSidecar = (stats: Stats | undefined): number =>
      stats ? inWholeBlocks(stats.size) + inWholeBlocks(1) : 0;
    const folderBytes = location.missingFolders.length * inWholeBlocks(1);
    const addedBytes = withSidecar(body.stats) - withSidecar(location.stats) + folderBytes;
    return { path: location.path, addedBytes, isNew: !location.stats };
  };
  let committed: Committed | undefined;
  try {
    committed = attempt();
  } catch (error) {
    if (!FOLDER_RACES.has(errorCode(error) ?? '')) throw error;
    placement.forget();
    committed = attempt();
  } finally {
    if (!committed) unlinkIfPresent(body.path);
  }
  return committed && { ...committed, inode: body.stats.ino };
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
