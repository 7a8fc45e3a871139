// A flush deletes `<handle>.*`, and the only way to find those is to list the folder. For a large folder that is done
// once. What is kept are the endings that its names have, such as `.html` and `.model.json`, and a flush tries each.

import { readdirSync } from 'node:fs';
import { opendir } from 'node:fs/promises';
import { LRUCache } from 'lru-cache';
import type { Clock } from '../../base/clock.ts';
import { examine, isAbsence } from '../layout/disk.ts';
import { bodyOf } from '../layout/slot.ts';

/** A folder that takes up to this much on disk is quick to list, on every common file system. */
const SMALL_FOLDER_BYTES = 8 * 1024;
const SMALL_FOLDER_NAMES = 256;
const MAX_ENDINGS = 24;
const MAX_UNVERIFIED = 10_000;
const MAX_KEPT_NAMES = 200_000;
/**
 * A worker's writes change a folder's mtime, which hides a change made by hand. So such a folder is listed again after
 * this time.
 */
const RESCAN_AFTER_MS = 30_000;
/** For this long after a worker stored a file in a folder, a change of its mtime is put down to the workers. */
const BUSY_MS = 2000;

/** A sidecar goes with its body, and counts as that. */
function split(written: string): [start: string, ending: string] {
  const name = bodyOf(written);
  const dot = name.indexOf('.');
  return dot < 0 ? [name, ''] : [name.slice(0, dot), name.slice(dot)];
}

class Listing {
  private readonly endings = new Set<string>();
  /** The names with any further ending, by their start. */
  private readonly others = new Map<string, Set<string>>();
  keptNames = 0;
  /** When a worker last stored a file in it, if any has since it was listed. */
  storedAt: number | undefined;
  /** The prefixes for which a flush has relied on this listing since then. The next scan of the folder checks them. */
  readonly unverified = new Set<string>();

  constructor(
    /** Of the folder, after the last change that we know of. */
    public modifiedAt: number,
  ) {}

  knows(name: string): boolean {
    const [start, ending] = split(name);
    return ending === '' || this.endings.has(ending) || (this.others.get(start)?.has(ending) ?? false);
  }

  /** False if it was known. */
  add(name: string): boolean {
    if (this.knows(name)) return false;
    const [start, ending] = split(name);
    if (this.endings.size < MAX_ENDINGS) this.endings.add(ending);
    else {
      this.others.set(start, (this.others.get(start) ?? new Set<string>()).add(ending));
      this.keptNames++;
    }
    return true;
  }

  candidates(prefix: string): string[] {
    const [start] = split(prefix);
    return [...this.endings, ...(this.others.get(start) ?? [])]
      .map((ending) => start + ending)
      .filter((name) => name.startsWith(prefix));
  }
}

/** In the primary: finds the names in a folder that start with a prefix, at a cost that does not grow with the folder. */
export class Listings {
  private readonly large = new LRUCache<string, Listing>({
    max: 2000,
    maxSize: MAX_KEPT_NAMES,
    sizeCalculation: (listing) => 1 + listing.keptNames,
  });

  constructor(
    private readonly clock: Clock,
    /** Told of a file that a flush should have found, but that was put there by hand under an ending not seen before. */
    private readonly onOverlooked: (path: string, docroot: string) => Promise<void>,
  ) {}

  /** May give names that do not exist. */
  async matching(docroot: string, folder: string, prefixes: readonly string[]): Promise<string[]> {
    const stats = examine(folder);
    if (!stats) return [];
    const known = this.large.get(folder);
    const isBusy = this.clock.monotonic() - (known?.storedAt ?? Number.NEGATIVE_INFINITY) < BUSY_MS;
    if (known && (isBusy || stats.mtimeMs === known.modifiedAt)) {
      if (known.storedAt !== undefined) this.verifyLater(docroot, folder, known, prefixes);
      return prefixes.flatMap((prefix) => known.candidates(prefix));
    }
    const listing = new Listing(stats.mtimeMs);
    const found: string[] = [];
    let count = 0;
    // Listed first, so that it hears of files that are stored meanwhile.
    this.large.set(folder, listing);
    try {
      await eachName(folder, stats.size <= SMALL_FOLDER_BYTES, (name) => {
        count++;
        listing.add(name);
        if (prefixes.some((prefix) => name.startsWith(prefix))) found.push(name);
      });
    } catch (error) {
      this.large.delete(folder);
      throw error;
    }
    // Set again, to be weighed with its names.
    if (this.large.delete(folder) && count > SMALL_FOLDER_NAMES) this.large.set(folder, listing);
    return found;
  }

  /** A worker has stored a file, and perhaps made the folders above it. */
  stored(path: string): void {
    if (this.large.size === 0) return;
    for (
      let end = path.length, slash = path.lastIndexOf('/');
      slash > 0;
      end = slash, slash = path.lastIndexOf('/', end - 1)
    ) {
      const folder = path.slice(0, slash);
      const listing = this.large.peek(folder);
      if (!listing) continue;
      listing.storedAt = this.clock.monotonic();
      this.changed(folder);
      if (listing.add(path.slice(slash + 1, end)) && listing.keptNames > MAX_KEPT_NAMES) this.large.delete(folder);
    }
  }

  /** We have changed the folder ourselves, so its new time is no sign of a change by hand. */
  changed(folder: string): void {
    const listing = this.large.peek(folder);
    try {
      if (listing) listing.modifiedAt = examine(folder)?.mtimeMs ?? 0;
    } catch {
      this.large.delete(folder);
    }
  }

  /** For when a worker has died, which may have stored a file without saying so. */
  forget(): void {
    this.large.clear();
  }

  private verifyLater(docroot: string, folder: string, listing: Listing, prefixes: readonly string[]): void {
    const isScheduled = listing.unverified.size > 0;
    if (listing.unverified.size < MAX_UNVERIFIED) for (const prefix of prefixes) listing.unverified.add(prefix);
    if (isScheduled) return;
    this.clock.after(RESCAN_AFTER_MS, () => {
      const asked = [...listing.unverified];
      const fresh: string[] = [];
      listing.unverified.clear();
      const rescan = async (): Promise<void> => {
        listing.storedAt = undefined;
        await eachName(folder, false, (name) => {
          if (!listing.knows(name)) fresh.push(name);
        });
        for (const name of fresh.filter((each) => !listing.knows(each))) {
          if (asked.some((prefix) => name.startsWith(prefix))) await this.onOverlooked(`${folder}/${name}`, docroot);
          listing.add(name);
        }
      };
      rescan().catch(() => this.large.delete(folder));
    });
  }
}

async function eachName(folder: string, isSmall: boolean, visit: (name: string) => void): Promise<void> {
  try {
    if (isSmall) for (const name of readdirSync(folder)) visit(name);
    else for await (const { name } of await opendir(folder, { bufferSize: 1024 })) visit(name);
  } catch (error) {
    if (!isAbsence(error)) throw error;
  }
}
