import { memoizePerObject } from '../../base/memo.ts';
import type { Place } from '../../config/diagnostics.ts';
import { textToBytes } from '../../http/escape.ts';
import { LiteralIndex } from '../../pattern/literal-index.ts';
import type { Regex } from '../../pattern/pcre.ts';
import { expandCaptures } from '../../pattern/replace.ts';
import {
  compileRegex,
  DirectiveError,
  type DirectiveUse,
  type Module,
  onOff,
  pathOf,
  type Reader,
  wordsOf,
} from '../directives/module.ts';
import { listSetting, setting } from '../directives/scope.ts';
import { type Exchange, type Stop, stop } from '../exchange.ts';
import { compileText } from '../expression/parser.ts';
import type { Text } from '../expression/variables.ts';
import { escapeUri, ownOrigin, prefixLength } from '../urls.ts';
import { SUPPLIED_FILES } from './static-files.ts';

interface PathMapping {
  readonly from: string | Regex;
  readonly to: string;
  readonly place: Place;
}

interface Redirect extends PathMapping {
  readonly status: number;
}

const SERVER_REDIRECTS = listSetting<Redirect>('inner');
const SECTION_REDIRECTS = listSetting<Redirect>('inner');
/** A redirect in a section that names no path, and so takes all of it. */
const WHOLE_REDIRECT = setting<{ readonly status: number; readonly to: Text; readonly place: Place } | undefined>(
  undefined,
);
const ALIASES = listSetting<PathMapping & { readonly isScript: boolean }>('inner');

/** An alias in a `<Location>`, which maps all of it to one file unless `AliasPreservePath` is on. */
const WHOLE_ALIAS = setting<
  (PathMapping & { readonly from: string; readonly value: Text; readonly isScript: boolean }) | undefined
>(undefined);
const PRESERVES_PATH = setting(false);

const STATUSES = new Map(Object.entries({ permanent: 301, temp: 302, seeother: 303, gone: 410 }));
const isRedirect = (status: number): boolean => status >= 300 && status < 400;

/** As in httpd, repeated slashes in a plain path count as one. */
function sourceOf(path: string, isRegex: boolean, use: DirectiveUse): PathMapping['from'] {
  return isRegex ? compileRegex(path, false, use) : path.replace(/\/{2,}/g, '/');
}

function redirectReader(isRegex: boolean, usual: number): Reader {
  return (use) => {
    const [first = '', ...others] = wordsOf(use, 1, 3);
    const named = STATUSES.get(first.toLowerCase()) ?? (/^[2-5]\d\d$/.test(first) ? Number(first) : undefined);
    const status = named ?? usual;
    const words = named === undefined ? [first, ...others] : others;
    const wanted = isRedirect(status) ? 2 : 1;
    const { place, scope, section } = use;
    if (section && !isRegex && words.length === wanted - 1) {
      scope.set(WHOLE_REDIRECT, { status, to: compileText(words[0] ?? '', use.inputs.variables.environment), place });
      return;
    }
    const [path = '', to = ''] = words;
    if (words.length !== wanted)
      throw new DirectiveError(
        wanted === 2 ? 'it needs a path and a URL' : `with status ${status} it takes a path and no URL`,
      );
    scope.append(section ? SECTION_REDIRECTS : SERVER_REDIRECTS, {
      from: sourceOf(path, isRegex, use),
      to,
      status,
      place,
    });
  };
}

function aliasReader(isRegex: boolean, isScript: boolean): Reader {
  return (use) => {
    const isWhole = use.section?.kind === 'location' && !isRegex && use.words.length === 1;
    const [path = '', written = ''] = isWhole ? [use.section?.path, ...use.words] : wordsOf(use, 2);
    if (use.section && !isWhole && !isRegex)
      throw new DirectiveError('in a <Location> it takes one argument, and it belongs in no other section');
    const { diagnostics, files, httpd } = use.inputs;
    const located = pathOf(written, use);
    if (isScript)
      diagnostics[httpd.projectFolder ? 'note' : 'warning'](
        'host-file',
        use.place,
        `programs are not run, so ${path} answers 404`,
      );
    else if (!isRegex && !written.includes('%{') && files.find(located).kind === 'missing')
      diagnostics.note('host-file', use.place, `${written} is not on this machine, so ${path} answers 404`);
    const to = textToBytes(located) + (written.endsWith('/') ? '/' : '');
    if (files.isSupplied(located)) use.scope.put(SUPPLIED_FILES, to, files.read(located));
    if (isWhole) {
      const value = compileText(to, use.inputs.variables.environment);
      use.scope.set(WHOLE_ALIAS, { from: use.section?.isRegex ? '' : path, to, value, isScript, place: use.place });
      return;
    }
    use.scope.append(ALIASES, {
      from: sourceOf(path, isRegex, use),
      to,
      isScript,
      place: use.place,
    });
  };
}

export const alias: Module = {
  directives: {
    Redirect: redirectReader(false, 302),
    RedirectMatch: redirectReader(true, 302),
    RedirectPermanent: redirectReader(false, 301),
    RedirectTemp: redirectReader(false, 302),
    Alias: aliasReader(false, false),
    AliasMatch: aliasReader(true, false),
    AliasPreservePath: onOff(PRESERVES_PATH),
    ScriptAlias: aliasReader(false, true),
    ScriptAliasMatch: aliasReader(true, true),
  },
};

const redirectIndexOf = memoizePerObject(
  (list: readonly Redirect[]) =>
    new LiteralIndex(list.map(({ from }) => (typeof from === 'string' ? { literals: [from.toLowerCase()] } : from))),
);

function follow({ from, to }: PathMapping, uri: string, escapeRest: (text: string) => string): string | undefined {
  if (typeof from === 'string')
    return prefixLength(from, uri) < 0 ? undefined : to + escapeRest(uri.slice(from.length));
  const captures = from.exec(uri);
  return captures && expandCaptures(to, captures);
}

function redirectTo(exchange: Exchange, status: number, url: string, place: Place): Stop {
  exchange.steps?.push({ kind: 'redirect', text: `${exchange.uri} → ${url || status}`, place });
  if (!isRedirect(status)) return stop(status);
  if (!/^(?:\/|[a-z][\w+.-]*:)/i.test(url)) return stop(500);
  const query = exchange.query === undefined || url.includes('?') ? '' : `?${exchange.query}`;
  return stop(status, (url.startsWith('/') ? ownOrigin(exchange) : '') + url + query);
}

function escapePathOf(url: string): string {
  return url.replace(/^((?:\w+:\/\/[^/?#]*)?)([^?#]*)/s, (_, origin, path) => origin + escapeUri(path));
}

export function findRedirect(exchange: Exchange, level: 'server' | 'section'): Stop | undefined {
  const whole = exchange.scope.get(WHOLE_REDIRECT);
  if (whole) return redirectTo(exchange, whole.status, escapePathOf(whole.to(exchange)), whole.place);
  const list = level === 'server' ? exchange.server.get(SERVER_REDIRECTS) : exchange.scope.get(SECTION_REDIRECTS);
  if (list.length === 0) return undefined;
  for (const position of redirectIndexOf(list).candidates(exchange.uri)) {
    const redirect = list[position];
    const url = redirect && follow(redirect, exchange.uri, escapeUri);
    if (redirect && url !== undefined)
      return redirectTo(
        exchange,
        redirect.status,
        typeof redirect.from === 'string' ? url : escapePathOf(url),
        redirect.place,
      );
  }
  return undefined;
}

function mapTo(
  exchange: Exchange,
  filename: string,
  { to, isScript, place }: PathMapping & { readonly isScript: boolean },
): true {
  exchange.filename = filename;
  exchange.root = to.replace(/[^/]*(?:\$\d|%\{).*/s, '').replace(/\/$/, '');
  if (isScript) exchange.forcedHandler = 'cgi-script';
  exchange.steps?.push({ kind: 'alias', text: `${exchange.uri} → ${filename}`, place });
  return true;
}

/** Maps the path to a file, if an alias covers it. */
export function applyAlias(exchange: Exchange): boolean {
  const { scope, server, uri } = exchange;
  const whole = scope.get(WHOLE_ALIAS);
  if (whole)
    return mapTo(
      exchange,
      whole.value(exchange) + (scope.get(PRESERVES_PATH) && whole.from !== '' ? uri.slice(whole.from.length) : ''),
      whole,
    );
  for (const each of server.get(ALIASES)) {
    const filename = follow(each, uri, asItIs);
    if (filename !== undefined) return mapTo(exchange, filename, each);
  }
  return false;
}

const asItIs = (text: string): string => text;
