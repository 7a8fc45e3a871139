// Finds the folders that hold no `.ttl` file. Looking for each page's absent one instead, to notice one that is made
// by hand, would add a fifth to the cost of a hit from the disk.

import { readdirSync } from 'node:fs';
import { Memo } from '../../base/memo.ts';
import { detach } from '../../base/strings.ts';
import { examine, RECHECK_MS } from '../layout/disk.ts';

const MAX_FOLDERS = 8192;
/** Listing a larger folder, of some thousands of names, would hold other visitors up. */
const LARGEST_LISTED_BYTES = 256 * 1024;
/** Listing this much of a folder costs about as much as looking for one file. */
const BYTES_PER_LOOK = 1024;
/** A folder that is asked about less often is not worth reading. */
const MIN_QUESTIONS = 4;

interface Folder {
  readAt: number;
  ctimeMs: number | undefined;
  /** How often it has been asked about since it last changed. */
  questions: number;
  /** Undefined until it has been listed. */
  hasTtl: boolean | undefined;
}

/** A folder is listed once, and after that its ctime shows whether a name has been added. */
export class TtlListings {
  private readonly folders = new Memo<Folder>(MAX_FOLDERS);

  /** The time, within the last second, at which the file's folder held no `.ttl`. Undefined if that is not known. */
  knownAbsentAt(file: string, now: number): number | undefined {
    const path = file.slice(0, file.lastIndexOf('/'));
    const folder =
      this.folders.get(path) ??
      this.folders.set(detach(path), { readAt: 0, ctimeMs: undefined, questions: 0, hasTtl: undefined });
    if (++folder.questions < MIN_QUESTIONS) return undefined;
    if (now - folder.readAt >= RECHECK_MS) read(path, folder, now);
    return folder.hasTtl === false ? folder.readAt : undefined;
  }
}

function read(path: string, folder: Folder, now: number): void {
  folder.readAt = now;
  try {
    const stats = examine(path);
    // Two changes in quick succession can have the same ctime, so a folder is listed only after two readings agree.
    if (!stats?.isDirectory() || stats.ctimeMs !== folder.ctimeMs) {
      Object.assign(folder, { ctimeMs: stats?.ctimeMs, questions: 0, hasTtl: undefined });
    } else if (stats.size <= Math.min(LARGEST_LISTED_BYTES, folder.questions * BYTES_PER_LOOK)) {
      folder.hasTtl ??= readdirSync(path).some((name) => name.endsWith('.ttl'));
    }
  } catch {
    folder.hasTtl = undefined;
  }
}
