// `<Directory>`, `<Files>`, `<Location>`, `<Proxy>` and `<If>`: which apply to a request, and in what order.

import { basename } from 'node:path';
import { memoizePerObject } from '../base/memo.ts';
import { isWindowsPath } from '../config/server-root.ts';
import { textToBytes } from '../http/escape.ts';
import { compileGlob, compileWildcard } from '../pattern/glob.ts';
import { LiteralIndex } from '../pattern/literal-index.ts';
import {
  compileRegex,
  DirectiveError,
  type DirectiveUse,
  type Enclosure,
  pathOf,
  wordsOf,
} from './directives/module.ts';
import { listSetting, Scope, setting } from './directives/scope.ts';
import type { Exchange } from './exchange.ts';
import { pathWildcard } from './expression/matchers.ts';
import { type Condition, compileCondition } from './expression/parser.ts';
import { testFile } from './expression/variables.ts';
import { followsAllLinks } from './modules/core.ts';
import { DOCUMENT_ROOT, prefixLength } from './urls.ts';

interface Section {
  readonly scope: Scope;
  /** Directories apply from the shortest to the longest. Regexes follow, by the number of slashes in them. */
  readonly rank: number;
  /** Runs of text, in lower case, that every match holds. */
  readonly literals: readonly string[];
  /** Undefined if it is a regex or has wildcards. */
  readonly plainPath: string | undefined;
  matches(text: string): boolean;
}

interface Branch {
  readonly scope: Scope;
  readonly condition: Condition | undefined;
}

const LISTS = {
  directory: listSetting<Section>(),
  files: listSetting<Section>(),
  location: listSetting<Section>(),
  proxy: listSetting<Section>(),
};
/** The `<Directory>` sections whose last name has a wildcard, and so may match the name of a file. */
const FINAL_WILDCARDS = listSetting<Section>();
/** Each `<If>` with its `<ElseIf>`s and `<Else>`. */
const CHAINS = listSetting<Branch[]>();

/** Set if a directive reads `REQUEST_FILENAME` after the path has been mapped to a file. */
export const READS_FILENAME = setting(false);

const FIRST_REGEX_RANK = 1_000_000;

function rankOf(path: string, isRegex: boolean): number {
  if (!isRegex) return path.split('/').filter(Boolean).length;
  // httpd counts no slash in a pattern that is only a slash.
  return FIRST_REGEX_RANK + (path === '/' ? 0 : path.split('/').length - 1);
}

const isWildcard = (path: string): boolean => /[*?]|\[.*\]/.test(path);

function plainMatcher(kind: Enclosure['kind'], path: string): (text: string) => boolean {
  const isWild = isWildcard(path);
  if (kind === 'files') return isWild ? compileWildcard(path).matches : (name) => name === path;
  if (kind === 'proxy') return isWild ? compileWildcard(path).matches : (url) => url.startsWith(path);
  if (kind === 'location') return isWild ? pathWildcard(path) : (uri) => prefixLength(path, uri) >= 0;
  const folder = path.replace(/\/$/, '');
  if (!isWild) return (filename) => prefixLength(folder, filename) >= 0;
  const depth = folder.split('/').length;
  const matches = pathWildcard(folder);
  return (filename) => {
    const names = filename.split('/', depth);
    // A final `*` must not match the empty name behind a folder's slash.
    return names.at(-1) !== '' && matches(names.join('/'));
  };
}

function openConditional(use: DirectiveUse, key: string): Scope {
  const scope = new Scope();
  const [text] = wordsOf(use, key === 'else' ? 0 : 1);
  const branch = {
    scope,
    condition: text === undefined ? undefined : compileCondition(text, use.inputs.variables.environment),
  };
  const chain = use.scope.get(CHAINS).at(-1);
  if (key === 'if') use.scope.append(CHAINS, [branch]);
  else if (chain?.at(-1)?.condition) chain.push(branch);
  else throw new DirectiveError('there is no <If> before it');
  return scope;
}

/** The folder on this machine that a `<Directory>` names. A regex stays as it is. */
function directoryPath(written: string, isRegex: boolean, use: DirectiveUse): string {
  const isForWindows = isWindowsPath(isRegex ? written.replace(/^(?:\^|\(\?i\))+/, '') : written);
  if (isForWindows && process.platform !== 'win32') {
    const effect = isRegex ? 'it matches no folder' : `it means ${pathOf(written, use)}, and case matters`;
    const message = `this section names a path for Windows, so here ${effect}`;
    use.inputs.diagnostics.warning('windows-path', use.place, message, 'Write a path of this machine.');
  }
  return !isRegex && (isForWindows || written.startsWith('/')) ? textToBytes(pathOf(written, use)) : written;
}

/** Registers a section with the scope around it. Undefined if it is not one of these. */
export function openSection(use: DirectiveUse): { scope: Scope; section: Enclosure } | undefined {
  const key = use.name.toLowerCase();
  if (key === 'if' || key === 'elseif' || key === 'else') {
    const around = use.section ?? { kind: 'if', path: '*If', isRegex: false };
    return { scope: openConditional(use, key), section: { ...around, isConditional: true } };
  }
  const kind = (['directory', 'files', 'location', 'proxy'] as const).find(
    (each) => key === each || key === `${each}match`,
  );
  if (!kind) return undefined;
  if (use.section && !(kind === 'files' && ['directory', 'if'].includes(use.section.kind)))
    throw new DirectiveError('it cannot stand inside another section');
  const isRegex = key !== kind || use.words[0] === '~';
  const written = wordsOf(use, use.words[0] === '~' ? 2 : 1).at(-1) ?? '';
  const path = kind === 'directory' ? directoryPath(written, isRegex, use) : written;
  const regex = isRegex ? compileRegex(path, false, use) : undefined;
  const opened = { scope: new Scope(), section: { kind, path, isRegex } };
  if (use.section?.isConditional) {
    // httpd has chosen the `<Files>` sections before it looks at any `<If>`.
    const message = `<${use.name}> has no effect inside an <If>, as in httpd`;
    use.inputs.diagnostics.warning('directive-misplaced', use.place, message, `Put the <If> inside the <${use.name}>.`);
    return opened;
  }
  const section: Section = {
    scope: opened.scope,
    rank: rankOf(path, isRegex),
    literals: regex?.literals ?? (isWildcard(path) ? compileWildcard : compileGlob)(path.replace(/\/$/, '')).literals,
    plainPath: regex || isWildcard(path) ? undefined : path.replace(/\/$/, ''),
    matches: regex ? (text) => regex.test(text) : plainMatcher(kind, path),
  };
  use.scope.append(LISTS[kind], section);
  if (kind === 'directory' && !regex && isWildcard(basename(path))) use.scope.append(FINAL_WILDCARDS, section);
  return opened;
}

const sectionIndexOf = memoizePerObject((sections: readonly Section[]) => new LiteralIndex(sections));
const NO_SCOPES: readonly Scope[] = [];

function matchingScopes(sections: readonly Section[], text: string): readonly Scope[] {
  if (sections.length === 0) return NO_SCOPES;
  const scopes: Scope[] = [];
  for (const position of sectionIndexOf(sections).candidates(text)) {
    const section = sections[position];
    if (section?.matches(text)) scopes.push(section.scope);
  }
  return scopes;
}

function mergeScopes(base: Scope, scopes: readonly Scope[]): Scope {
  let scope = base;
  for (const inner of scopes) scope = scope.with(inner);
  return scope;
}

/**
 * The `<Location>` sections that match. They are looked up before and after rewriting, so the result is kept while the
 * path stays the same.
 */
function locationsOf(exchange: Exchange): readonly Scope[] {
  const { server, uri } = exchange;
  if (exchange.locations?.uri !== uri)
    exchange.locations = { uri, scopes: matchingScopes(server.get(LISTS.location), uri) };
  return exchange.locations.scopes;
}

function mergeConditionals(base: Scope, chains: readonly Branch[][], exchange: Exchange): Scope {
  if (chains.length === 0) return base;
  const taken = chains.flatMap((chain) => chain.find(({ condition }) => condition?.(exchange) ?? true)?.scope ?? []);
  // Nested ones come after all those of the level above.
  const level = taken.reduce((scope, inner) => scope.with(inner), base);
  return taken.reduce((scope, inner) => mergeConditionals(scope, inner.get(CHAINS), exchange), level);
}

const directoriesOf = memoizePerObject((server: Scope) =>
  server.get(LISTS.directory).toSorted((a, b) => a.rank - b.rank),
);

const plainDirectoriesOf = memoizePerObject((server: Scope) =>
  directoriesOf(server).filter(({ rank }) => rank < FIRST_REGEX_RANK),
);

/**
 * The merged `<Directory>` sections for every file under the document root. Null if they depend on the file, because one
 * is a pattern or names a folder below the root.
 */
const documentRootScopeOf = memoizePerObject((server: Scope): Scope | null => {
  const root = server.get(DOCUMENT_ROOT).replace(/\/$/, '');
  const directories = directoriesOf(server);
  const isFixed = directories.every(({ plainPath }) => plainPath !== undefined && !plainPath.startsWith(`${root}/`));
  return isFixed ? mergeScopes(server, matchingScopes(directories, `${root}/`)) : null;
});

/** The merged `<Directory>` sections for a folder, which ends in a slash. Those with a regex count only for the file. */
export function folderScope(server: Scope, folder: string): Scope {
  return mergeScopes(server, matchingScopes(plainDirectoriesOf(server), folder));
}

/**
 * The `<Directory>` sections whose final wildcard matches the file's own name, if httpd would leave them out. It applies
 * them to a folder, and to a file that exists where links need no check.
 */
export function directoriesInDoubt({ server, filename, proxied }: Exchange): readonly Scope[] {
  const sections = server.get(FINAL_WILDCARDS);
  if (sections.length === 0 || proxied) return NO_SCOPES;
  const folder = filename.slice(0, filename.lastIndexOf('/') + 1);
  const found = sections.filter(({ matches }) => matches(filename) && !matches(folder));
  if (found.length === 0 || testFile('-d', filename)) return NO_SCOPES;
  const apply = followsAllLinks(folderScope(server, folder)) && testFile('-f', filename);
  return apply ? NO_SCOPES : found.map((section) => section.scope);
}

function directoryScope({ server, filename, root }: Exchange, leftOut: readonly Scope[]): Scope {
  const fixed = root === server.get(DOCUMENT_ROOT) ? documentRootScopeOf(server) : null;
  if (fixed) return fixed;
  return mergeScopes(
    server,
    matchingScopes(directoriesOf(server), filename).filter((scope) => !leftOut.includes(scope)),
  );
}

/** Folders that have a dot in their names: AEM's client libraries, `.well-known`, and sites that are named after a domain. */
const DOTTED_FOLDER = /^\.|\.(?:clientlibs|com|org|net|(?!js)[a-z]{2})$/i;

/** What `<Files>` matches: the first segment that is not a folder. What follows it is a suffix. */
export function fileNameOf({ filename, root }: Exchange): string {
  const segments = filename.slice(root.length).split('/');
  const isFile = (name: string, index: number): boolean =>
    /\.\w+$/.test(name) &&
    !DOTTED_FOLDER.test(name) &&
    // A cached suffix makes a folder of its page's name.
    (/\.(?:html|json)$/.test(name) || !testFile('-d', root + segments.slice(0, index + 1).join('/')));
  return segments.slice(0, -1).find(isFile) ?? filename.slice(filename.lastIndexOf('/') + 1);
}

function finish(exchange: Exchange, scope: Scope): void {
  exchange.scope = scope;
  exchange.scope = mergeConditionals(scope, scope.get(CHAINS), exchange);
}

/** Before the path is mapped to anything, only `<Location>` and `<If>` can apply. */
export function walkLocations(exchange: Exchange): undefined {
  finish(exchange, mergeScopes(exchange.server, locationsOf(exchange)));
}

/**
 * In httpd's order: `<Directory>`, `<Files>`, `<Location>`, `<If>`. A proxied request has no file, and `<Proxy>` takes
 * the place of the first two. `name` stands in for the file's own, and the `<Directory>` sections in `leftOut` do not apply.
 */
export function walkSections(exchange: Exchange, name?: string, leftOut = NO_SCOPES): undefined {
  const { server, proxied } = exchange;
  let scope = proxied
    ? mergeScopes(server, matchingScopes(server.get(LISTS.proxy), proxied.decodedUrl))
    : directoryScope(exchange, leftOut);
  const files = scope.get(LISTS.files);
  if (files.length > 0 && !proxied) {
    scope = mergeScopes(scope, matchingScopes(files, name ?? fileNameOf(exchange)));
  }
  finish(exchange, mergeScopes(scope, locationsOf(exchange)));
}

/** Whether an access rule may depend on which segment of the path is the file's name. */
export function testsFileName({ scope, server, proxied }: Exchange): boolean {
  return !proxied && (scope.get(LISTS.files).length > 0 || server.get(READS_FILENAME));
}
