// The server's own name and port, and URL escaping as httpd does it.

import { percent } from '../http/escape.ts';
import { setting } from './directives/scope.ts';
import type { Exchange } from './exchange.ts';

export interface ServerName {
  readonly scheme: string | undefined;
  readonly name: string;
  readonly port: number | undefined;
}

export const SERVER_NAME = setting<ServerName>({ scheme: undefined, name: 'localhost', port: undefined });
export const CANONICAL_NAME = setting(false);
export const DOCUMENT_ROOT = setting('');

export function decodeBytes(text: string, keepSlashes = false): string {
  if (!text.includes('%')) return text;
  return text.replace(/%[\da-f]{2}/gi, (escaped) => {
    const byte = String.fromCharCode(Number.parseInt(escaped.slice(1), 16));
    return keepSlashes && byte === '/' ? escaped : byte;
  });
}

/** As httpd escapes a path, in lower case. */
export function escapeUri(bytes: string): string {
  return bytes.replace(/[^\w$&'()*+,./:;=@!~-]+/g, (run) => percent(run, 'latin1').toLowerCase());
}

/** The length of the `scheme://` or `mailto:` that makes it absolute, else 0. */
export function schemeLength(url: string): number {
  return url[0] === '/'
    ? 0
    : (/^(?:(?:https?|wss?|ftp|ajp|balancer|fcgi|h2c?):\/\/|mailto:)/i.exec(url)?.[0].length ?? 0);
}

export function schemeOf({ request, server }: Exchange): string {
  return server.get(SERVER_NAME).scheme ?? request.scheme;
}

export function serverNameOf({ request, server }: Exchange): string {
  return (!server.get(CANONICAL_NAME) && request.host.name) || server.get(SERVER_NAME).name;
}

export function portOf(exchange: Exchange): number {
  const { request, server } = exchange;
  const asked = server.get(CANONICAL_NAME) ? undefined : request.host.port;
  return asked ?? server.get(SERVER_NAME).port ?? (schemeOf(exchange) === 'https' ? 443 : 80);
}

/** `scheme://host[:port]`, for a URL that leads back here. */
export function ownOrigin(exchange: Exchange): string {
  const scheme = schemeOf(exchange);
  const port = portOf(exchange);
  return `${scheme}://${serverNameOf(exchange)}${port === (scheme === 'https' ? 443 : 80) ? '' : `:${port}`}`;
}

/** How much of `uri` the prefix covers, in whole segments; -1 if it does not. */
export function prefixLength(prefix: string, uri: string): number {
  const fits =
    uri.startsWith(prefix) && (prefix.endsWith('/') || uri.length === prefix.length || uri[prefix.length] === '/');
  return fits ? prefix.length : -1;
}
