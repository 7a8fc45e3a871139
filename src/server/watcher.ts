import { statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { FSWatcher } from 'chokidar';
import type { Clock } from '../base/clock.ts';
import { ConfigFiles, type Snapshot } from '../config/files.ts';

/** A burst of events leads to one look at the files. */
const SETTLE_MS = 200;
/** A deployment writes several files in a row, and half of them could allow what both releases deny. */
const QUIET_MS = 500;
/** Files that keep changing are loaded after so many looks. */
const MAX_LOOKS = 60;
/** Events can be lost, on a network file system or when a watched folder is itself replaced. */
const POLL_MS = 5000;
const RETRY_MS = 60_000;

/** Whether loading again would see anything else than it did. */
function hasChanged({ found, contents, listings, realPaths, failures }: Snapshot): boolean {
  const now = new ConfigFiles();
  try {
    return (
      [...found].some(([path, earlier]) => JSON.stringify(now.find(path)) !== JSON.stringify(earlier)) ||
      [...realPaths].some(([path, real]) => now.realPath(path) !== real) ||
      [...listings].some(([folder, names]) => now.list(folder).join('/') !== names.join('/')) ||
      [...contents].some(([path, bytes]) => !now.read(path).equals(bytes)) ||
      [...failures].some(([path, action]) => now.can(action, path))
    );
  } catch {
    return true;
  }
}

/** Changes with any write, even of the same bytes: most files of a release are as in the last one. */
function stampOf(path: string): string {
  try {
    const { ino, size, ctimeMs } = statSync(path);
    return `${ino} ${size} ${ctimeMs}`;
  } catch {
    return '';
  }
}

/** A value that changes with any file that was looked for, and with any new entry of a folder that a wildcard reads. */
function stateOf({ found, contents, listings }: Snapshot): string {
  const now = new ConfigFiles();
  const files = [...found].flatMap(([path, { kind }]) => (kind === 'folder' ? [] : [path]));
  const added = [...listings].flatMap(([folder, earlier]) => {
    const known = new Set(earlier);
    const names = now.can('list', folder) ? now.list(folder) : [];
    return names.filter((name) => !known.has(name)).map((name) => join(folder, name));
  });
  return [...new Set([...files, ...contents.keys(), ...added])].map(stampOf).join();
}

function foldersOf({ contents, found, listings }: Snapshot): string[] {
  const files = [...contents.keys()].flatMap((path) => {
    const lookup = found.get(path);
    return lookup?.kind === 'file' ? [path, lookup.realPath] : [path];
  });
  return [...files.map(dirname), ...listings.keys()];
}

/** Records files that are watched although the loader does not read them. */
export function snapshotOf(paths: readonly string[]): Snapshot {
  const files = new ConfigFiles();
  for (const path of paths) if (files.mayBeFile(path)) files.can('read', path);
  return files.snapshot;
}

/** `--watch`. It watches folders, since a new match of a wildcard and a swapped link touch no file that was read. */
export class Watcher {
  private watcher: FSWatcher | undefined;
  private snapshots: readonly Snapshot[] = [];
  /** Set while a look is due soon, which further events must not put off. */
  private isSettling = false;
  private cancelTimer: (() => void) | undefined;
  private cancelRetry: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly onChange: () => void,
  ) {}

  /** Call it again after each load, whether that worked or not. */
  async follow(...snapshots: readonly Snapshot[]): Promise<void> {
    const { watch } = await import('chokidar');
    await this.close();
    this.snapshots = snapshots;
    const folders = new Set(snapshots.flatMap(foldersOf));
    // A folder inside one of these, such as a docroot, is not entered.
    const watcher = watch([...folders], {
      depth: 0,
      ignoreInitial: true,
      ignored: (path, stats) => Boolean(stats?.isDirectory()) && !folders.has(path),
    });
    this.watcher = watcher;
    this.isSettling = false;
    const notice = (): void => {
      if (this.isSettling || this.watcher !== watcher) return;
      this.isSettling = true;
      this.lookAfter(SETTLE_MS);
    };
    watcher
      .on('all', notice)
      .on('raw', notice)
      .on('ready', notice)
      .on('error', () => {});
    this.lookAfter(POLL_MS);
  }

  /** Reports a change in a minute, unless a load comes first. */
  retryLater(): void {
    this.cancelRetry = this.clock.after(RETRY_MS, this.onChange);
  }

  async close(): Promise<void> {
    const { watcher } = this;
    this.watcher = undefined;
    this.cancelRetry?.();
    this.cancelTimer?.();
    await watcher?.close();
  }

  private lookAfter(delayMs: number): void {
    this.cancelTimer?.();
    this.cancelTimer = this.clock.after(delayMs, () => {
      this.isSettling = this.snapshots.some(hasChanged);
      if (this.isSettling) this.reportOnceQuiet(undefined, MAX_LOOKS);
      else this.lookAfter(POLL_MS);
    });
  }

  private reportOnceQuiet(earlierState: string | undefined, looksLeft: number): void {
    const state = this.snapshots.map(stateOf).join();
    if (state === earlierState || looksLeft === 0) this.onChange();
    else this.cancelTimer = this.clock.after(QUIET_MS, () => this.reportOnceQuiet(state, looksLeft - 1));
  }
}
