import { percent } from '../../http/escape.ts';
import type { HeaderList } from '../../http/headers.ts';
import { discard, type Request } from '../../http/message.ts';
import { allows } from '../../pattern/rules.ts';
import { sendToFarm } from '../../render/failover.ts';
import { forwardedHeaders } from '../../render/forwarding.ts';
import { namedRender } from '../../render/sticky.ts';
import { onBehalfOf } from '../../render/upstream.ts';
import type { Farm } from '../farm.ts';

/** Asks whether this visitor may have the cached file. Returns the header lines to add, or undefined for no. */
export async function askAuthChecker(farm: Farm, request: Request): Promise<HeaderList | undefined> {
  const { authChecker, clientHeaders } = farm.config;
  if (!authChecker) return undefined;
  const uri = request.url.decodedPath.replace(/[^\w/.~-]+/gu, (run) => percent(run));
  const target = `${authChecker.url}${authChecker.url.includes('?') ? '&' : '?'}uri=${uri}`;
  const outgoing = {
    method: 'HEAD',
    target,
    headers: forwardedHeaders(request, clientHeaders, 'whole'),
    body: undefined,
    ...onBehalfOf(request),
  };
  // One round only: if no render answers, the request itself goes through all of them.
  const { reply } = await sendToFarm(farm.balancer, {
    outgoing,
    path: authChecker.url,
    sticky: namedRender(request),
    triesOnce: true,
  });
  discard(reply.body);
  if (reply.status !== 200) return undefined;
  return reply.headers.filter((_, name, value) => allows(authChecker.headers, `${name}: ${value}`));
}
