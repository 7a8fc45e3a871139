import { percent } from '../../http/escape.ts';
import type { HeaderList } from '../../http/headers.ts';
import type { Request } from '../../http/message.ts';
import { allows } from '../../pattern/rules.ts';
import type { Farm } from '../farm.ts';

/** Asks whether this visitor may have the cached file. Returns the header lines to add, or undefined for no. */
export async function askAuthChecker(farm: Farm, request: Request): Promise<HeaderList | undefined> {
  const { authChecker } = farm.config;
  if (!authChecker) return undefined;
  const uri = request.url.decodedPath.replace(/[^\w/.~-]+/gu, (run) => percent(run));
  const target = `${authChecker.url}${authChecker.url.includes('?') ? '&' : '?'}uri=${uri}`;
  const { reply } = await farm.askHead(request, target, authChecker.url);
  if (reply.status !== 200) return undefined;
  return reply.headers.filter((_, name, value) => allows(authChecker.headers, `${name}: ${value}`));
}
