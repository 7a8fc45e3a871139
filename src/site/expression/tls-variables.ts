// mod_ssl's variables, which describe the visitor's own connection.

import type { Handshake } from '../../http/message.ts';
import { type Text, VARIABLES } from './variables.ts';

const ofHandshake =
  (read: (handshake: Handshake) => string): Text =>
  ({ request: { peer } }) =>
    peer.tls ? read(peer.tls) : '';

const TLS_VARIABLES: ReadonlyMap<string, Text> = new Map(
  Object.entries({
    SSL_PROTOCOL: ofHandshake(({ version }) => version),
    SSL_CIPHER: ofHandshake(({ cipher }) => cipher),
    SSL_TLS_SNI: ofHandshake(({ serverName }) => serverName),
    SSL_CLIENT_VERIFY: ofHandshake(() => 'NONE'),
  }),
);

/** For `%{SSL:NAME}` and its like, which also know the ordinary variables. Undefined if it is not supported. */
export function tlsVariable(written: string): Text | undefined {
  const name = written.toUpperCase();
  // No client certificate is ever asked for.
  return TLS_VARIABLES.get(name) ?? VARIABLES.get(name) ?? (name.startsWith('SSL_CLIENT_') ? () => '' : undefined);
}
