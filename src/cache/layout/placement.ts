// Maps a cache key to a path on disk, which differs from the key where a file and a folder would share a name.

import type { Stats } from 'node:fs';
import { basename, dirname } from 'node:path';
import { Memo } from '../../base/memo.ts';
import { detach } from '../../base/strings.ts';
import type { CacheClock } from '../cache-clock.ts';
import type { RecentFlushes } from '../flush/recent.ts';
import { examine, RECHECK_MS } from './disk.ts';
import { candidateNames, isTooLongFor, type NameKind, reservedName } from './reserved-names.ts';

const MAX_KNOWN_FOLDERS = 20_000;

/** Where a slot's file is, or would be put. */
export interface DiskLocation {
  readonly path: string;
  /** Undefined if there is no file there yet. */
  readonly stats: Stats | undefined;
  /** Set if nobody has looked whether there is a file. */
  readonly isAssumed: boolean;
  /** The folders above it that do not exist, from the top. */
  readonly missingFolders: readonly string[];
}

/** Finds a slot's place in the docroot: its plain path, or a reserved name where that is taken or too long. */
export class Placement {
  /**
   * Folders that are reached without passing a link: when that was last seen, and how many flushes are known not to
   * have deleted the folder.
   */
  private readonly folders = new Memo<{ readonly seenAt: number; flushCount: number }>(MAX_KNOWN_FOLDERS);

  constructor(
    private readonly cacheClock: CacheClock,
    private readonly flushes: RecentFlushes,
  ) {}

  /**
   * Undefined if a link, or something else that is not ours, is in the way. Throws if the disk cannot be read. With
   * `isAssumed`, only the folders are looked at, and the file's own name is taken to be free.
   */
  locate(docroot: string, key: string, isAssumed = false): DiskLocation | undefined {
    const slash = key.lastIndexOf('/');
    const name = key.slice(slash + 1);
    const missingFolders: string[] = [];
    const folder = this.findFolder(docroot, key.slice(0, slash), missingFolders);
    if (folder === undefined) return undefined;
    let path = `${folder}/${isTooLongFor('body', name) ? reservedName('body', name) : name}`;
    let stats = isAssumed || missingFolders.length > 0 ? undefined : examine(path);
    if (stats?.isDirectory()) {
      path = `${folder}/${reservedName('body', name)}`;
      stats = examine(path);
    }
    return stats && !stats.isFile() ? undefined : { path, stats, isAssumed, missingFolders };
  }

  /** For when folders have been removed. */
  forget(): void {
    this.folders.clear();
  }

  private findFolder(docroot: string, key: string, missing: string[]): string | undefined {
    if (key === '' || this.isKnown(docroot + key)) return docroot + key;
    const slash = key.lastIndexOf('/');
    const parent = this.findFolder(docroot, key.slice(0, slash), missing);
    for (const name of parent === undefined ? [] : candidateNames('dir', key.slice(slash + 1))) {
      const path = `${parent}/${name}`;
      const stats = missing.length > 0 ? undefined : examine(path);
      if (stats?.isFile()) continue;
      if (!stats) missing.push(path);
      else if (stats.isDirectory())
        this.folders.set(detach(path), { seenAt: this.cacheClock.now(), flushCount: this.flushes.count });
      else break;
      return path;
    }
    return undefined;
  }

  private isKnown(folder: string): boolean {
    const known = this.folders.get(folder);
    if (!known || this.cacheClock.now() - known.seenAt >= RECHECK_MS) return false;
    if (this.flushes.mayHaveChanged(folder, known.flushCount)) return false;
    known.flushCount = this.flushes.count;
    return true;
  }
}

/** The folders on disk that stand for one in the docroot: itself, and those under reserved names. */
export function foldersFor(docroot: string, folder: string): string[] {
  let found = [docroot];
  for (const name of folder.slice(docroot.length).split('/').slice(1)) {
    if (found.length === 0) break;
    const candidates = found.flatMap((parent) => candidateNames('dir', name).map((each) => `${parent}/${each}`));
    found = candidates.filter((path) => examine(path)?.isDirectory());
  }
  return found;
}

/** The paths on disk under which a file or folder of the docroot may be stored. */
export function pathsFor(docroot: string, path: string, kinds: readonly NameKind[]): string[] {
  const names = new Set(kinds.flatMap((kind) => candidateNames(kind, basename(path))));
  return foldersFor(docroot, dirname(path)).flatMap((folder) => [...names].map((name) => `${folder}/${name}`));
}
