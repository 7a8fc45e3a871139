// Parses the values of flags and arguments, with a usage error for each wrong one.

import { isToken } from '../http/field.ts';
import { parseHost } from '../http/url.ts';
import type { ListenAddress } from '../server/settings.ts';
import { valueFlag } from './flags.ts';

/** The command was typed wrongly: exit status 2. */
export class UsageError extends Error {}

/** Splits each value of a repeatable flag at commas. It is not for flags whose values may hold commas. */
export function splitList(value: string | string[] | undefined): string[] {
  return [value ?? []]
    .flat()
    .flatMap((each) => `${each}`.split(',').map((part) => part.trim()))
    .filter((part) => part !== '');
}

export function parseAddress(flag: string, text: string): ListenAddress {
  const [, bracketed, name, port] = /^(?:\[([\da-f:.]+)\]:|([\w.-]*):)?(\d{1,5})$/i.exec(text) ?? [];
  if (port === undefined || Number(port) > 65535) {
    throw new UsageError(`--${flag} needs HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080, not "${text}"`);
  }
  return { host: bracketed ?? (name === '' ? '0.0.0.0' : (name ?? '127.0.0.1')), port: Number(port) };
}

export function parseCount(
  flag: string,
  text: string | undefined,
  least: number,
  most = 1_000_000_000,
): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new UsageError(`--${flag} must be a number from ${least} to ${most}, not "${text}"`);
}

/** Returns milliseconds. */
export function parseSeconds(flag: string, text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d{1,6}(?:\.\d+)?s?$/.test(text)) return Math.round(Number.parseFloat(text) * 1000);
  throw new UsageError(`--${flag} must be a number of seconds, such as 10 or 0.5, not "${text}"`);
}

export function parseHeader(line: string): [name: string, value: string] {
  const [, name = '', value = ''] = /^([^:]*):\s*(.*?)\s*$/.exec(line) ?? [];
  if (!isToken(name)) throw new UsageError(`-H needs 'Name: value', not "${line}"`);
  return [name, value];
}

export const SERVER_ARGUMENT = {
  type: 'string',
  demandOption: true,
  describe: 'Such as http://localhost:8080',
} as const;

export const isHttpUrl = (text: string): boolean => /^https?:\/\//i.test(text);

export const isPathOrUrl = (text: string): boolean => text.startsWith('/') || isHttpUrl(text);

export function parseServerUrl(server: string): URL {
  const written = server.includes('://') ? server : `http://${server}`;
  const url = URL.canParse(written) ? new URL(written) : undefined;
  if (!url || !/^https?:$/.test(url.protocol))
    throw new UsageError(`"${server}" is not the URL of a server, such as http://localhost:8080`);
  return url;
}

export const HOST_FLAG = { host: valueFlag('The host for URLs that name none: NAME, or https://NAME') } as const;

export function parseSite(site: string | undefined): { scheme?: string; authority?: string } {
  if (site === undefined) return {};
  const [, scheme, authority = ''] = /^(?:(https?):\/\/)?([^/]+)\/?$/.exec(site) ?? [];
  if (authority === '' || 'problem' in parseHost(authority))
    throw new UsageError(`--host must be a name such as www.example.com, not "${site}"`);
  return { scheme, authority };
}
