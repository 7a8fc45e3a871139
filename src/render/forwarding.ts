// Builds the request headers that a render gets.

import { CONDITIONS } from '../http/conditional.ts';
import { appendMember } from '../http/headers.ts';
import type { Request } from '../http/message.ts';

/** `pass` forwards the request as it is; `whole` asks for the whole, unencoded body, without the visitor's conditions. */
export type Intent = 'pass' | 'whole';

const OURS = new Set(['via', 'x-forwarded-for', 'server-agent', 'expect']);
const OURS_OVER_TLS = new Set([
  'x-forwarded-ssl',
  'x-forwarded-ssl-cipher',
  'x-forwarded-ssl-session-id',
  'x-forwarded-port',
]);

/** The head that goes to the render, as name, value, name, value. `allowed` is `/clientheaders`. */
export function forwardedHeaders(request: Request, allowed: readonly string[] | undefined, intent: Intent): string[] {
  const { headers, peer, host } = request;
  const passesAll = allowed === undefined || allowed.includes('*');
  const passed = headers.endToEnd((key) => {
    if (OURS.has(key) || (peer.tls && OURS_OVER_TLS.has(key))) return false;
    if (intent === 'whole' && (CONDITIONS.has(key) || key === 'accept-encoding')) return false;
    if (key === 'content-length') return intent === 'pass' && request.body !== undefined;
    return passesAll || allowed.includes(key) || (request.purpose === 'websocket' && key.startsWith('sec-websocket-'));
  });
  const via = `${request.protocol === 'HTTP/1.0' ? '1.0' : '1.1'} ${host.authority || 'dispatchd'} (dispatcher)`;
  const { flat } = passed;
  flat.push('Via', appendMember(headers.get('via'), via));
  flat.push('X-Forwarded-For', appendMember(headers.get('x-forwarded-for'), peer.address));
  flat.push('Server-Agent', 'Communique-Dispatcher');
  if (peer.tls) {
    flat.push('X-Forwarded-SSL', 'on', 'X-Forwarded-SSL-Cipher', peer.tls.cipher);
    flat.push('X-Forwarded-SSL-Session-ID', peer.tls.sessionId, 'X-Forwarded-Port', `${peer.localPort}`);
  }
  return flat;
}
