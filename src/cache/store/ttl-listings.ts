// Finds the folders that hold no `.ttl` file. A `.ttl` file that is made by hand must be noticed within a second, and
// looking for one beside each page would make rarely requested pages much slower.

import { readdirSync } from 'node:fs';
import { Memo } from '../../base/memo.ts';
import { detach } from '../../base/strings.ts';
import { examine, RECHECK_MS } from '../layout/disk.ts';

const MAX_FOLDERS = 8192;
/** Listing a larger folder, of some thousands of names, would hold other visitors up. */
const LARGEST_LISTED_BYTES = 256 * 1024;
/** Listing this much of a folder costs about as much as looking for one file. */
const BYTES_PER_LOOK = 1024;
/** A folder is not checked until it has been asked about this often since it last changed. */
const MIN_QUESTIONS = 4;

interface Folder {
  checkedAt: number;
  ctimeMs: number | undefined;
  /** How often it has been asked about since it last changed. */
  questions: number;
  /** Undefined unless it has been listed since it last changed. */
  hasTtl: boolean | undefined;
}

/** A folder is listed once after each change, and from then on its ctime shows whether a name has been added. */
export class TtlListings {
  private readonly folders = new Memo<Folder>(MAX_FOLDERS);

  /** The time, within the last second, at which the file's folder held no `.ttl`. Undefined if that is not known. */
  knownAbsentAt(file: string, now: number): number | undefined {
    const path = file.slice(0, file.lastIndexOf('/'));
    const folder =
      this.folders.get(path) ??
      this.folders.set(detach(path), { checkedAt: 0, ctimeMs: undefined, questions: 0, hasTtl: undefined });
    if (++folder.questions < MIN_QUESTIONS) return undefined;
    if (now - folder.checkedAt >= RECHECK_MS) check(path, folder, now);
    return folder.hasTtl === false ? folder.checkedAt : undefined;
  }
}

function check(path: string, folder: Folder, now: number): void {
  folder.checkedAt = now;
  try {
    const stats = examine(path);
    // Two changes in quick succession can have the same ctime, so a folder is listed only after two checks agree.
    if (!stats?.isDirectory() || stats.ctimeMs !== folder.ctimeMs) {
      Object.assign(folder, { ctimeMs: stats?.ctimeMs, questions: 0, hasTtl: undefined });
    } else if (stats.size <= Math.min(LARGEST_LISTED_BYTES, folder.questions * BYTES_PER_LOOK)) {
      folder.hasTtl ??= readdirSync(path).some((name) => name.endsWith('.ttl'));
    }
  } catch {
    folder.hasTtl = undefined;
  }
}
