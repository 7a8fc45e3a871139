import type { Place } from '../../config/diagnostics.ts';
import type { HeaderList } from '../../http/headers.ts';
import { resolveSegments } from '../../http/url.ts';
import { type Regex, substitute } from '../../pattern/pcre.ts';
import { type Exchange, type ProxyTarget, type Stop, stop } from '../exchange.ts';
import {
  compileRegex,
  DirectiveError,
  type Module,
  onOff,
  type Reader,
  single,
  someWords,
  type Use,
  warnUnsupported,
  wordsOf,
} from '../module.ts';
import { listSetting, setting } from '../scope.ts';
import { decodeBytes, escapeUri, ownOrigin, prefixLength, SERVER_NAME } from '../urls.ts';

/** `timeout=` and `connectiontimeout=`. */
interface RuleTimeouts {
  readonly silenceMs?: number;
  readonly connectMs?: number;
}

interface Pass {
  readonly from: string | Regex;
  /** `!` keeps the path from being proxied. */
  readonly to: string;
  readonly keepsEscapes: boolean;
  readonly timeouts: RuleTimeouts;
  readonly place: Place;
}

const PASSES = listSetting<Pass>();
const SECTION_PASS = setting<Pass | undefined>(undefined);
const REVERSES = listSetting<{ readonly local: string; readonly remote: string }>();
const PRESERVES_HOST = setting(false);
export const OVERRIDES_ERRORS = setting(false);
const PROXY_TIMEOUT_MS = setting<number | undefined>(undefined);
const SERVER_TIMEOUT_MS = setting(300_000);
const LONGEST_DEFAULT_CONNECT_MS = 10_000;

const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, mi: 60_000, h: 3_600_000 };

/** Seconds, unless a unit follows. */
function readDuration(word: string): number {
  const [, count, unit = 's'] = /^(\d+)(ms|s|mi|h)?$/i.exec(word) ?? [];
  if (!Number(count)) throw new DirectiveError(`"${word}" is not a time such as 30 or 500ms`);
  return Number(count) * (UNIT_MS[unit.toLowerCase()] ?? 1000);
}

function readTimeouts(options: readonly string[]): RuleTimeouts {
  const read = (name: string): number | undefined => {
    const option = options.findLast((each) => each.toLowerCase().startsWith(`${name}=`));
    return option === undefined ? undefined : readDuration(option.slice(name.length + 1));
  };
  return { silenceMs: read('timeout'), connectMs: read('connectiontimeout') };
}

/** As in httpd, a `[P]` rule takes the time-outs of a `ProxyPass` whose URL starts its own. */
function timeoutsFor({ server }: Exchange, url: string, own: RuleTimeouts | undefined): ProxyTarget['timeouts'] {
  const rule = own ?? server.get(PASSES).find(({ to }) => url.startsWith(to))?.timeouts;
  const silenceMs = rule?.silenceMs ?? server.get(PROXY_TIMEOUT_MS) ?? server.get(SERVER_TIMEOUT_MS);
  return { silenceMs, connectMs: rule?.connectMs ?? Math.min(silenceMs, LONGEST_DEFAULT_CONNECT_MS) };
}

const ORIGIN = /^(?:https?|wss?):\/\/(?:[\w.-]+|\[[\da-f:.]+\])(?::\d+)?/i;

/** In a `<Location>` the local path is the section's. */
function localAndRest(use: Use): string[] {
  if (use.section && use.section.kind !== 'location')
    throw new DirectiveError('it belongs in a server or a <Location>');
  return use.section ? [use.section.path, ...someWords(use)] : [...someWords(use, 2)];
}

function passReader(isRegex: boolean): Reader {
  return (use) => {
    const [path = '', to = '', ...options] = localAndRest(use);
    if (to !== '!' && !ORIGIN.test(to)) {
      use.inputs.diagnostics.warning(
        'directive-unsupported',
        use.place,
        `${to} is not an http or https URL with a fixed host, so its requests get 403`,
      );
    }
    const from = isRegex || use.section?.isRegex ? compileRegex(path, false, use) : path;
    const pass = {
      from,
      to,
      keepsEscapes: options.some((option) => option.toLowerCase() === 'nocanon'),
      timeouts: readTimeouts(options),
      place: use.place,
    };
    if (use.section) use.scope.set(SECTION_PASS, pass);
    else use.scope.append(PASSES, pass);
  };
}

export const proxy: Module = {
  name: 'mod_proxy',
  directives: {
    ProxyPass: passReader(false),
    ProxyPassMatch: passReader(true),
    ProxyPassReverse(use) {
      const [local = '', remote = ''] = localAndRest(use);
      use.scope.append(REVERSES, { local, remote });
    },
    ProxyTimeout: single(PROXY_TIMEOUT_MS, readDuration),
    Timeout: single(SERVER_TIMEOUT_MS, readDuration),
    ProxyPreserveHost: onOff(PRESERVES_HOST),
    ProxyErrorOverride: onOff(OVERRIDES_ERRORS),
    ProxyRequests(use) {
      if (wordsOf(use, 1)[0]?.toLowerCase() !== 'off') warnUnsupported(use, 'A forward proxy');
    },
  },
};

/**
 * Where to send a request, if `url` has the very origin that `trustedStart` has. That is the part of it which the
 * operator wrote, so `@host`, `.host` or `:port` from a visitor cannot lead elsewhere.
 */
export function proxyTarget(
  exchange: Exchange,
  url: string,
  trustedStart: string,
  escapes: boolean,
  place: Place,
  ruleTimeouts?: RuleTimeouts,
): ProxyTarget | Stop {
  const origin = ORIGIN.exec(trustedStart)?.[0];
  const [, rest, ownQuery] =
    (origin && url.startsWith(origin) && /^(\/[^?]*|)(?:\?(.*))?$/s.exec(url.slice(origin.length))) || [];
  if (origin === undefined || rest === undefined) return stop(403);
  const query = ownQuery ?? exchange.query;
  // Slashes that were kept escaped stay so.
  const escapeRest = (): string =>
    exchange.request.url.hasEncodedSlash ? escapeUri(rest).replace(/%25(2f)/gi, '%$1') : escapeUri(rest);
  const target =
    ((escapes ? escapeRest().replace(/%[\da-f]{2}/g, (escaped) => escaped.toUpperCase()) : rest) || '/') +
    (query === undefined ? '' : `?${query}`);
  const decoded = escapes ? rest : decodeBytes(rest);
  if (/[\0-\x20\x7f]/.test(target) || /\/\.\.(?:[/;]|$)/.test(decoded) || resolveSegments(decoded) === undefined)
    return stop(403);
  exchange.steps?.push({ kind: 'proxy', text: `proxied to ${origin}${target}`, place });
  return {
    kind: 'proxy',
    origin: origin.replace(/^ws/i, 'http').toLowerCase(),
    target,
    written: origin + target,
    timeouts: timeoutsFor(exchange, origin + target, ruleTimeouts),
  };
}

function applyPass(
  exchange: Exchange,
  { from, to, keepsEscapes, timeouts, place }: Pass,
): ProxyTarget | Stop | 'excluded' | undefined {
  const { uri, firstUri, request } = exchange;
  // A question mark of the visitor's is part of the path.
  const spelled = keepsEscapes && uri === firstUri ? request.url.path : uri;
  const follow = (path: string): string | undefined => {
    const ready = (text: string | undefined): string =>
      keepsEscapes && uri === firstUri
        ? (text ?? '')
        : escapeUri(text ?? '').replace(/%[\da-f]{2}/g, (escaped) => escaped.toUpperCase());
    if (typeof from === 'string') return prefixLength(from, path) < 0 ? undefined : to + ready(path.slice(from.length));
    const captures = from.exec(path);
    return captures && (/\$\d/.test(to) ? substitute(to, captures.map(ready)) : to + ready(path));
  };
  const decodedUrl = follow(uri);
  if (decodedUrl === undefined) return undefined;
  if (to === '!') return 'excluded';
  const url = (spelled === uri ? undefined : follow(spelled)) ?? decodedUrl;
  return proxyTarget(
    exchange,
    request.url.hasEncodedSlash ? url.replace(/%25(2f)/gi, '%$1') : url,
    to.replace(/\$\d.*/s, ''),
    false,
    place,
    timeouts,
  );
}

export function passToProxy(exchange: Exchange): ProxyTarget | Stop | undefined {
  const own = exchange.scope.get(SECTION_PASS);
  let result = own && applyPass(exchange, own);
  for (const pass of exchange.server.get(PASSES)) result ??= applyPass(exchange, pass);
  return result === 'excluded' ? undefined : result;
}

/** The head that goes to the other server. */
export function proxiedHeaders(exchange: Exchange): HeaderList {
  const { headers, scope, server, request } = exchange;
  const added = {
    'X-Forwarded-For': exchange.client,
    'X-Forwarded-Host': request.host.authority,
    'X-Forwarded-Server': server.get(SERVER_NAME).name,
  };
  let forwarded = headers.endToEnd((key) => key !== 'expect' && (key !== 'host' || scope.get(PRESERVES_HOST)));
  for (const [name, value] of Object.entries(added)) {
    const earlier = forwarded.get(name.toLowerCase());
    forwarded = forwarded.set(name, earlier ? `${earlier}, ${value}` : value);
  }
  return forwarded;
}

/** `ProxyPassReverse`. */
export function reverseLocations(exchange: Exchange, headers: HeaderList): HeaderList {
  let result = headers;
  for (const name of ['Location', 'Content-Location']) {
    const url = headers.get(name.toLowerCase());
    const found =
      url === undefined
        ? undefined
        : exchange.scope.get(REVERSES).find(({ remote }) => url.toLowerCase().startsWith(remote.toLowerCase()));
    if (found) result = result.set(name, ownOrigin(exchange) + found.local + url?.slice(found.remote.length));
  }
  return result;
}
