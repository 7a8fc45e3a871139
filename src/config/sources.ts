// Decodes configuration files, expands wildcards in includes, and limits their size and depth.

import { isUtf8 } from 'node:buffer';
import { basename, dirname, extname, isAbsolute, join, parse, resolve, sep } from 'node:path';
import picomatch from 'picomatch';
import type { Code } from './codes.ts';
import { type Diagnostics, type Place, startOf } from './diagnostics.ts';
import { type ConfigFiles, type FileLookup, MAX_CONFIG_BYTES, MAX_LINKS } from './files.ts';
import { isWindowsPath, type ServerRoot } from './server-root.ts';

const MAX_INCLUDE_DEPTH = 32;
/** Charged for each include, so that empty files that include each other many times over still meet the limit. */
const MIN_FILE_BYTES = 512;

export interface Source {
  readonly file: string;
  /** With `\n` line ends. */
  readonly text: string;
  readonly includedFrom: Place | undefined;
}

const SEQUENCE_OR_STRAY_BYTE =
  /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;
/** What Windows puts where Latin-1 has control codes, from 0x80 on. */
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

function decodeSequence(sequence: string): string {
  const bytes = Buffer.from(sequence, 'latin1');
  if (isUtf8(bytes)) return bytes.toString();
  return sequence.replace(/[\x80-\x9f]/g, (byte) => WINDOWS_1252.charAt(byte.charCodeAt(0) - 0x80));
}

/**
 * Text as editors save it: with a byte-order mark, as UTF-16, or in Windows-1252, with any line end. Each stray byte is
 * decoded by itself, so that one in a comment cannot change the UTF-8 of a rule.
 */
export function decodeText(bytes: Buffer): string {
  const even = bytes.subarray(0, bytes.length & ~1);
  let text: string;
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0)) text = even.toString('utf16le');
  else if ((bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] !== 0)) {
    text = Buffer.from(even).swap16().toString('utf16le');
  } else if (isUtf8(bytes)) text = bytes.toString();
  else text = bytes.toString('latin1').replace(SEQUENCE_OR_STRAY_BYTE, decodeSequence);
  return text.replace(/^\uFEFF|\x1a$/g, '').replace(/\r\n?/g, '\n');
}

export function hasWildcard(path: string): boolean {
  return /[*?[]/.test(path);
}

/** Tells the target of a link from a bare value, such as `www.example.com/shop`. */
function looksLikeLink(file: string, target: string): boolean {
  if (/^(?:\.\.?|~|[a-z]:)\//i.test(target)) return true;
  return /\.(?:any|conf|farm|rules|vars|vhost)$/.test(file) && extname(target) === extname(file);
}

/** Opens the files of one configuration, and holds them to its limits. */
export class Sources {
  /** Set for a project, whose links may lead to `/etc/httpd/` if it was copied from its server. */
  projectRoot: ServerRoot | undefined;
  private bytesRead = 0;
  private readonly open: string[] = [];
  private readonly entered = new Set<string>();

  constructor(
    readonly files: ConfigFiles,
    private readonly diagnostics: Diagnostics,
  ) {}

  /** For a second reading of the same files, which reports elsewhere and leaves no mark on this one. */
  fork(diagnostics: Diagnostics): Sources {
    return Object.assign(new Sources(this.files, diagnostics), { projectRoot: this.projectRoot });
  }

  /** Hands the file's text to `parseFile`, or reports why not. */
  enter<Result>(path: string, from: Place | undefined, parseFile: (source: Source) => Result): Result | undefined {
    const fail = (code: Code, message: string): undefined => {
      this.diagnostics.error(code, from ?? startOf(path), message);
      return undefined;
    };
    const found = this.find(path);
    if (found.kind === 'unreachable') return fail('file-unreadable', `cannot read ${path}: ${found.cause}`);
    if (found.kind === 'folder') return fail('file-missing', `${path} is a folder, not a file`);
    if (found.kind === 'missing')
      return fail('file-missing', `${path} ${found.isSpecial ? 'is not a regular file' : 'does not exist'}`);
    if (this.open.includes(found.realPath)) return fail('include-cycle', `${path} includes itself`);
    if (this.open.length > MAX_INCLUDE_DEPTH)
      return fail('limit', `includes are nested over ${MAX_INCLUDE_DEPTH} deep`);
    const isReported = this.bytesRead > MAX_CONFIG_BYTES;
    this.bytesRead += from ? Math.max(found.size, MIN_FILE_BYTES) : found.size;
    if (isReported) return undefined;
    if (this.bytesRead > MAX_CONFIG_BYTES)
      return fail(
        'limit',
        'the configuration is over the limit of 64 MiB, in which a file counts each time it is included',
      );
    let text: string;
    try {
      text = decodeText(this.files.read(this.followIntoProject(path)));
    } catch (error) {
      return fail('file-unreadable', `cannot read ${path}: ${error instanceof Error ? error.message : error}`);
    }
    this.open.push(found.realPath);
    this.entered.add(found.realPath);
    try {
      const linked = this.checkedOutLink(path, text);
      if (typeof linked === 'object') return fail('file-missing', linked.problem);
      return linked ? this.enter(linked, from, parseFile) : parseFile({ file: path, text, includedFrom: from });
    } finally {
      this.open.pop();
    }
  }

  /** Whether the file, or one in the folder, has been read, under this name or through a link. */
  hasEntered(path: string): boolean {
    const found = this.find(path);
    if (found.kind !== 'folder') return found.kind === 'file' && this.entered.has(found.realPath);
    const prefix = this.files.realPath(path) + sep;
    return [...this.entered].some((file) => file.startsWith(prefix));
  }

  /** What an include finds at the path. */
  find(path: string): FileLookup {
    return this.files.find(this.followIntoProject(path));
  }

  /** The project's own file or folder, for a link that names it by its path on the server and so leads nowhere here. */
  private followIntoProject(path: string): string {
    const { files, projectRoot } = this;
    let located = path;
    for (let links = 0; files.find(located).kind === 'missing'; links++) {
      const next = projectRoot?.locate(files.realPath(located)) ?? located;
      if (next === located || links === MAX_LINKS) return path;
      located = next;
    }
    return located;
  }

  /** Git on Windows checks a symlink out as a file that holds the link's target. Undefined if the text is none. */
  private checkedOutLink(path: string, text: string): string | { readonly problem: string } | undefined {
    const written = text.trim();
    if (!/^[^\n"'#{}<>=\0]{1,1024}$/.test(written)) return undefined;
    const target = written.replaceAll('\\', '/');
    // A name and its argument, such as `Include ../a.conf`.
    if (/^\/*[^/]*\s/.test(target)) return undefined;
    const linked =
      isWindowsPath(target) || isAbsolute(target) ? this.ownFileAt(target) : resolve(dirname(path), target);
    if (linked !== undefined && this.files.mayBeFile(this.followIntoProject(linked))) return linked;
    if (!looksLikeLink(path, target)) return undefined;
    const cause = linked ? `${linked} does not exist` : "an absolute path is followed only to a project's own files";
    return { problem: `${path} holds only a path, as a link does after a checkout on Windows, and ${cause}` };
  }

  /** The project's file that an absolute path of another machine names, be that a server or a developer's. */
  private ownFileAt(path: string): string | undefined {
    const root = this.projectRoot;
    const inside = root?.below(path) ?? /.*\/(conf(?:\.dispatcher)?\.d\/.*)/.exec(path)?.[1];
    return inside === undefined ? undefined : root?.locate(inside);
  }

  /** What `pattern`, taken from `base`, names. Only `pattern` may hold wildcards, whatever `base` is called. */
  expand(base: string, pattern: string, from: Place): string[] {
    return this.matches(base, pattern, from, (path) => this.warnIfBrokenLink(path, from));
  }

  /** What the argument of an Apache `Include` names. */
  expandFromRoot(root: ServerRoot, written: string, from: Place): string[] {
    const path = root.locate(written);
    const isUnderRoot = path.startsWith(`${root.folder}/`);
    return this.expand(root.folder, isUnderRoot ? path.slice(root.folder.length + 1) : path, from);
  }

  hasMatch(base: string, pattern: string, from: Place): boolean {
    return this.matches(base, pattern, from, () => {}).length > 0;
  }

  private warnIfBrokenLink(missing: string, from: Place): void {
    const { files } = this;
    if (files.realPath(missing) === join(files.realPath(dirname(missing)), basename(missing))) return;
    const place = { ...startOf(missing), includedFrom: from };
    this.diagnostics.warning(
      'file-missing',
      place,
      `${missing} is skipped, since it is a link that leads to no regular file`,
    );
  }

  /** `onMissing` is told of each file, or folder on the way to one, that is not there. */
  private matches(base: string, pattern: string, from: Place, onMissing: (path: string) => void): string[] {
    const isPresent = (path: string): boolean => {
      const isMissing = this.find(path).kind === 'missing';
      if (isMissing) onMissing(path);
      return !isMissing;
    };
    const { root } = parse(pattern);
    let paths = [root || base];
    for (const segment of pattern.slice(root.length).split(sep === '/' ? '/' : /[\\/]/)) {
      if (!hasWildcard(segment)) {
        paths = paths.map((path) => join(path, segment));
        continue;
      }
      const isMatch = picomatch(segment, { nobrace: true, noextglob: true, nonegate: true, posix: true });
      paths = paths.filter(isPresent).flatMap((folder) =>
        this.list(folder, from)
          .filter((name) => isMatch(name))
          .map((name) => join(folder, name))
          .filter(isPresent),
      );
    }
    return paths.filter(isPresent);
  }

  list(folder: string, from: Place): string[] {
    try {
      return this.files.list(this.followIntoProject(folder));
    } catch (error) {
      const cause = error instanceof Error ? error.message : error;
      this.diagnostics.error('file-unreadable', from, `cannot list ${folder}: ${cause}`);
      return [];
    }
  }
}
