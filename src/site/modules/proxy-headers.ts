// What mod_proxy changes in the heads that pass through it.

import { Field } from '../../http/field.ts';
import { HeaderList } from '../../http/headers.ts';
import {
  choice,
  type Module,
  onOff,
  type Reader,
  single,
  someWords,
  warnUnsupported,
  wholeNumber,
  wordsOf,
} from '../directives/module.ts';
import { listSetting, type Setting, setting } from '../directives/scope.ts';
import type { Exchange } from '../exchange.ts';
import { ownOrigin, SERVER_NAME, schemeLength } from '../urls.ts';
import { localAndRest } from './proxy.ts';

/** `from` is how the other server spells it, and `to` how visitors must. */
interface Reversal {
  readonly from: string;
  readonly to: string;
}

const LOCATIONS = listSetting<Reversal>();
const COOKIE_DOMAINS = listSetting<Reversal>();
const COOKIE_PATHS = listSetting<Reversal>();
const PRESERVES_HOST = setting(false);
const ADDS_HEADERS = setting(true);
const VIA = setting<'keep' | 'add' | 'block'>('keep');
export const OVERRIDES_ERROR = setting<(status: number) => boolean>(() => false);

function reversalReader(list: Setting<readonly Reversal[]>): Reader {
  return (use) => {
    const [from = '', to = '', keyword] = wordsOf(use, 2, 3);
    if (keyword !== undefined) warnUnsupported(use, keyword);
    use.scope.append(list, { from, to });
  };
}

export const proxyHeaders: Module = {
  directives: {
    ProxyPassReverse(use) {
      const [to = '', from = '', keyword] = localAndRest(use);
      if (keyword !== undefined) warnUnsupported(use, keyword);
      use.scope.append(LOCATIONS, { from, to });
    },
    ProxyPassReverseCookieDomain: reversalReader(COOKIE_DOMAINS),
    ProxyPassReverseCookiePath: reversalReader(COOKIE_PATHS),
    ProxyPreserveHost: onOff(PRESERVES_HOST),
    ProxyAddHeaders: onOff(ADDS_HEADERS),
    ProxyVia: single(VIA, (word) => choice(word, { Off: 'keep', On: 'add', Full: 'add', Block: 'block' } as const)),
    ProxyErrorOverride(use) {
      const [word, ...listed] = someWords(use);
      const [isOn, statuses] = [choice(word, { On: true, Off: false }), listed.map(wholeNumber)];
      use.scope.set(
        OVERRIDES_ERROR,
        (status) => isOn && (statuses.length === 0 ? status >= 400 : statuses.includes(status)),
      );
    },
  },
};

function withVia(exchange: Exchange, headers: HeaderList, version: string): HeaderList {
  return exchange.server.get(VIA) === 'add'
    ? headers.append('Via', `${version} ${ownOrigin(exchange).replace(/.*\//, '')}`)
    : headers;
}

/** The head that goes to the other server. */
export function proxiedHeaders(exchange: Exchange): HeaderList {
  const { headers, scope, server, request, client } = exchange;
  const dropped = ['expect', !scope.get(PRESERVES_HOST) && 'host', server.get(VIA) === 'block' && 'via'];
  let forwarded = withVia(
    exchange,
    headers.endToEnd((key) => !dropped.includes(key)),
    request.protocol.slice(-3),
  );
  if (!scope.get(ADDS_HEADERS)) return forwarded;
  forwarded = forwarded.append('X-Forwarded-For', client);
  forwarded = forwarded.append('X-Forwarded-Host', headers.get('host') ?? request.host.authority);
  return forwarded.append('X-Forwarded-Server', server.get(SERVER_NAME).name);
}

function reverseLocation(exchange: Exchange, url: string): string {
  // A rule that names only a path matches the URL's path, whatever its host.
  const pathOf = (text: string): string => text.replace(/^\w+:\/\/[^/]*/, '');
  for (const { from, to } of exchange.scope.get(LOCATIONS)) {
    const compared = from.startsWith('/') ? pathOf(url) : url;
    if (compared.toLowerCase().startsWith(from.toLowerCase()))
      return (schemeLength(to) > 0 ? '' : ownOrigin(exchange)) + to + compared.slice(from.length);
  }
  return url;
}

function reverseCookie({ scope }: Exchange, cookie: string): string {
  const reverse = (list: readonly Reversal[], value: string, isDomain: boolean): string =>
    list.find(({ from }) => (isDomain ? value.toLowerCase() === from.toLowerCase() : value.startsWith(from)))?.to ??
    value;
  return cookie
    .replace(
      /(; *domain=)([^;]*)/i,
      (_, name: string, value: string) => name + reverse(scope.get(COOKIE_DOMAINS), value, true),
    )
    .replace(
      /(; *path=)([^;]*)/i,
      (_, name: string, value: string) => name + reverse(scope.get(COOKIE_PATHS), value, false),
    );
}

/** The head that has come from the other server, as the visitor is to get it. */
export function reversedHeaders(exchange: Exchange, { fields }: HeaderList): HeaderList {
  const reversed = fields.map((field) => {
    const { name, value, key } = field;
    if (key === 'set-cookie') return new Field(name, reverseCookie(exchange, value));
    return ['location', 'content-location', 'uri'].includes(key)
      ? new Field(name, reverseLocation(exchange, value))
      : field;
  });
  return withVia(exchange, HeaderList.of(reversed), '1.1');
}
