import { httpDate, parseHttpDate } from '../../http/date.ts';
import type { HeaderList } from '../../http/headers.ts';
import type { Exchange } from '../exchange.ts';
import { DirectiveError, type Module, onOff, single, wordsOf } from '../module.ts';
import { setting, tableSetting } from '../scope.ts';
import { mediaType } from './mime.ts';

interface Lifetime {
  readonly from: 'access' | 'modification';
  readonly seconds: number;
}

const ACTIVE = setting(false);
const BY_TYPE = tableSetting<string, Lifetime>();
const DEFAULT = setting<Lifetime | undefined>(undefined);

const DAY = 86_400;
const UNITS = Object.entries({ y: 365 * DAY, mo: 30 * DAY, w: 7 * DAY, d: DAY, h: 3600, mi: 60, s: 1 });

/** `A300`, or `access plus 1 hour 5 minutes`. */
function readLifetime(text: string): Lifetime {
  const from = /^m/i.test(text) ? 'modification' : 'access';
  if (/^[AM]\d+$/.test(text)) return { from, seconds: Number(text.slice(1)) };
  const amounts = /^(?:a\w*|now|m\w*)(?:\s+plus)?((?:\s+\d+\s+[a-z]+)*)\s*$/i.exec(text)?.[1];
  const seconds = [...(amounts ?? '').matchAll(/(\d+)\s+(\w+)/g)].reduce(
    (sum, [, count, unit = '']) =>
      sum + Number(count) * (UNITS.find(([start]) => unit.toLowerCase().startsWith(start))?.[1] ?? Number.NaN),
    0,
  );
  if (amounts === undefined || Number.isNaN(seconds))
    throw new DirectiveError(`"${text}" is not like A300 or "access plus 5 minutes"`);
  return { from, seconds };
}

export const expires: Module = {
  name: 'mod_expires',
  directives: {
    ExpiresActive: onOff(ACTIVE),
    ExpiresDefault: single(DEFAULT, readLifetime),
    ExpiresByType(use) {
      const [type = '', lifetime = ''] = wordsOf(use, 2);
      use.scope.put(BY_TYPE, type.toLowerCase(), readLifetime(lifetime));
    },
  },
};

export function addExpiry({ scope, status, now }: Exchange, headers: HeaderList): HeaderList {
  if (!scope.get(ACTIVE) || status === 101 || status >= 400 || headers.has('expires')) return headers;
  const [type, byType] = [mediaType(headers), scope.get(BY_TYPE)];
  const lifetime = byType.get(type) ?? byType.get(type.replace(/\/.*/, '/*')) ?? scope.get(DEFAULT);
  const start = lifetime?.from === 'access' ? now : parseHttpDate(headers.get('last-modified'));
  if (!lifetime || Number.isNaN(start)) return headers;
  const end = Math.max(now, start + lifetime.seconds * 1000);
  const [earlier, maxAge] = [headers.get('cache-control'), `max-age=${Math.floor((end - now) / 1000)}`];
  return headers.set('Cache-Control', earlier ? `${earlier}, ${maxAge}` : maxAge).add('Expires', httpDate(end));
}
