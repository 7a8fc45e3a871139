// Walks a docroot and reports the size of all that is cached in it, without holding up the event loop.

import { type Dirent, opendirSync, type Stats } from 'node:fs';
import { TimeSlice } from '../../base/time-slice.ts';
import { RESERVED_NAME } from '../../config/reserved-name.ts';
import { examine, isAbsence, isClosedLostAndFound } from '../layout/disk.ts';
import { bodyOf, COMPRESSED_ENDINGS } from '../layout/slot.ts';
import { readSidecar } from '../store/entry-file.ts';

const STAT_BLOCK_BYTES = 512;

export type WalkedItem =
  /** A file that has a sidecar. `bytes` are what both take on disk; `usedAt` is the sidecar's time. */
  | { readonly kind: 'file'; readonly path: string; readonly bytes: number; readonly usedAt: number }
  /** A compressed form, which is deleted with its file. */
  | { readonly kind: 'compressed'; readonly path: string; readonly bytes: number }
  /** A sidecar of ours whose body has been removed by hand. `path` is the body's. */
  | { readonly kind: 'orphan'; readonly path: string; readonly bytes: number }
  /** Comes after all that is in it. */
  | { readonly kind: 'folder'; readonly path: string; readonly bytes: number };

export function diskBytes({ blocks, size }: Pick<Stats, 'blocks' | 'size'>): number {
  return Math.max(blocks * STAT_BLOCK_BYTES, size);
}

/** Whether a folder that cannot be read holds nothing of the cache, so that it need not be reported. */
export function holdsNothingCached(folder: string, error: unknown): boolean {
  // A flush may take a folder away at any time.
  return isAbsence(error) || isClosedLostAndFound(folder);
}

/** Synchronous, because four trips through the thread pool for each folder would let fills outrun eviction. */
export function* entriesOf(folder: string, bufferSize: number): Generator<Dirent> {
  const entries = opendirSync(folder, { bufferSize });
  try {
    for (let entry = entries.readSync(); entry; entry = entries.readSync()) yield entry;
  } finally {
    entries.closeSync();
  }
}

function describeFile(path: string): WalkedItem | undefined {
  if (COMPRESSED_ENDINGS.some((ending) => path.endsWith(ending))) {
    const stats = examine(path);
    return stats && { kind: 'compressed', path, bytes: diskBytes(stats) };
  }
  if (!path.endsWith('.h')) return undefined;
  const file = bodyOf(path);
  const [body, sidecar] = [examine(file), examine(path)];
  if (!sidecar) return undefined;
  if (body?.isFile())
    return { kind: 'file', path: file, bytes: diskBytes(body) + diskBytes(sidecar), usedAt: sidecar.mtimeMs };
  return !body && typeof readSidecar(file) === 'object'
    ? { kind: 'orphan', path: file, bytes: diskBytes(sidecar) }
    : undefined;
}

/**
 * All that is cached below a folder, found a little at a time. `skipped` are other farms' docroots. A folder that
 * cannot be read is passed over, and goes to `onUnreadable`. Returns false if this one could not be read.
 */
export async function* walkCache(
  folder: string,
  skipped: readonly string[],
  onUnreadable?: (folder: string, error: unknown) => void,
  slice = new TimeSlice(),
): AsyncGenerator<WalkedItem, boolean> {
  try {
    for (const entry of entriesOf(folder, 256)) {
      const path = `${folder}/${entry.name}`;
      await slice.pause();
      if (entry.isDirectory() && entry.name !== RESERVED_NAME && !skipped.includes(path)) {
        const wasRead = yield* walkCache(path, skipped, onUnreadable, slice);
        await slice.pause();
        const stats = wasRead && examine(path);
        if (stats) yield { kind: 'folder', path, bytes: diskBytes(stats) };
      } else if (entry.isFile()) {
        const item = describeFile(path);
        if (item) yield item;
      }
    }
    return true;
  } catch (error) {
    if (!holdsNothingCached(folder, error)) onUnreadable?.(folder, error);
    return false;
  }
}
