// mod_unique_id, which has no directives. Rules pass its variable on as the id of a request.

import { randomBytes } from 'node:crypto';
import { setting } from '../directives/scope.ts';
import type { Exchange } from '../exchange.ts';

/** The id is made only if some directive names it. */
export const READS_UNIQUE_ID = setting(false);

/** They give 27 characters, as in httpd. */
const ID_BYTES = 20;

export function setUniqueId({ server, env, first, request }: Exchange): undefined {
  if (!server.get(READS_UNIQUE_ID)) return;
  // Offline it is always the same, or `diff` would take it for a change.
  const bytes = request.peer.isSimulated ? Buffer.alloc(ID_BYTES) : randomBytes(ID_BYTES);
  env.set('unique_id', first.env.get('unique_id') ?? bytes.toString('base64url'));
}
