import { readdirSync, readFileSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { describeError, errorCode } from '../base/errors.ts';
import { remember } from '../base/memo.ts';

export const MAX_CONFIG_BYTES = 64 * 1024 * 1024;
export const MAX_LINKS = 16;
/** The errors that prove that nothing is at a path. The last is for a path with a NUL. */
const ABSENT = new Set(['ENOENT', 'ENOTDIR', 'ENAMETOOLONG', 'ERR_INVALID_ARG_VALUE']);

export type FileLookup =
  | { readonly kind: 'file'; readonly realPath: string; readonly size: number }
  | { readonly kind: 'folder'; readonly realPath: string }
  /** `isSpecial` is set if a device, a pipe or a socket is there, which is never read. */
  | { readonly kind: 'missing'; readonly isSpecial?: true }
  /** It is not known what is there, as when a folder on the way is closed to us. */
  | { readonly kind: 'unreachable'; readonly cause: string };

/** Everything that loading a configuration learnt from the disk. */
export interface Snapshot {
  readonly found: Map<string, FileLookup>;
  readonly contents: Map<string, Uint8Array>;
  readonly listings: Map<string, string[]>;
  readonly realPaths: Map<string, string>;
  /** What could not be read or listed. */
  readonly failures: Map<string, 'read' | 'list'>;
}

function emptySnapshot(): Snapshot {
  return { found: new Map(), contents: new Map(), listings: new Map(), realPaths: new Map(), failures: new Map() };
}

/**
 * The disk, as the loader sees it. Each answer is recorded, so that a worker started later compiles the very same
 * configuration even if the files have been edited since, and so that a watcher knows what to watch.
 */
export class ConfigFiles {
  /** The files that a project's host would supply. */
  private readonly supplied = new Map<string, Buffer>();

  constructor(readonly snapshot: Snapshot = emptySnapshot()) {}

  /** Provides a file that is not on disk. A real one wins, unless `replaces` is set. */
  supply(path: string, text: string, replaces = false): void {
    if (replaces || this.findOnDisk(path).kind === 'missing') this.supplied.set(this.realPath(path), Buffer.from(text));
  }

  isSupplied(path: string): boolean {
    return this.suppliedAt(path) !== undefined;
  }

  find(path: string): FileLookup {
    const size = this.suppliedAt(path)?.length;
    return size === undefined ? this.findOnDisk(path) : { kind: 'file', realPath: this.realPath(path), size };
  }

  /** For an optional file. One that cannot be reached counts, so that reading it fails and its rules are not skipped. */
  mayBeFile(path: string): boolean {
    const { kind } = this.find(path);
    return kind === 'file' || kind === 'unreachable';
  }

  /** It goes by the real path, since a link in the project may point to a supplied file. */
  private suppliedAt(path: string): Buffer | undefined {
    return this.supplied.size === 0 ? undefined : this.supplied.get(this.realPath(path));
  }

  private findOnDisk(path: string): FileLookup {
    return remember(this.snapshot.found, path, (): FileLookup => {
      try {
        const stats = statSync(path);
        const realPath = realpathSync(path);
        if (stats.isDirectory()) return { kind: 'folder', realPath };
        return stats.isFile() ? { kind: 'file', realPath, size: stats.size } : { kind: 'missing', isSpecial: true };
      } catch (error) {
        if (ABSENT.has(errorCode(error) ?? '')) return { kind: 'missing' };
        return { kind: 'unreachable', cause: describeError(error) };
      }
    });
  }

  /** The path with every link resolved. It need not exist yet. */
  realPath(path: string): string {
    return remember(this.snapshot.realPaths, path, () => resolveLinks(path, MAX_LINKS));
  }

  /** Throws if the file cannot be read. */
  read(path: string): Buffer {
    const bytes =
      this.suppliedAt(path) ??
      remember(this.snapshot.contents, path, () => this.attempt('read', path, () => readFileSync(path)));
    return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  }

  /** The names in a folder, in byte order. Throws if it may exist and cannot be read: its rules would go missing. */
  list(folder: string): string[] {
    const found = this.find(folder);
    if (found.kind === 'unreachable') throw new Error(found.cause);
    if (found.kind !== 'folder') return [];
    return remember(this.snapshot.listings, folder, () =>
      this.attempt('list', folder, () => readdirSync(folder)).sort((a, b) =>
        Buffer.compare(Buffer.from(a), Buffer.from(b)),
      ),
    );
  }

  /** Whether reading or listing works. */
  can(action: 'read' | 'list', path: string): boolean {
    try {
      this[action](path);
      return true;
    } catch {
      return false;
    }
  }

  private attempt<Value>(action: 'read' | 'list', path: string, ask: () => Value): Value {
    try {
      return ask();
    } catch (error) {
      this.snapshot.failures.set(path, action);
      throw error;
    }
  }
}

function resolveLinks(path: string, linksLeft: number): string {
  if (dirname(path) === path) return path;
  const inRealFolder = join(resolveLinks(dirname(path), linksLeft), basename(path));
  try {
    return linksLeft === 0
      ? path
      : resolveLinks(resolve(dirname(inRealFolder), readlinkSync(inRealFolder)), linksLeft - 1);
  } catch {
    return inRealFolder;
  }
}
