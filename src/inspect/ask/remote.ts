// Asks a running server, which may be dispatchd or Dispatcher, and reads from its answer what can be read.

import { setTimeout as delay } from 'node:timers/promises';
import { type Clock, systemClock } from '../../base/clock.ts';
import { bytesToText } from '../../http/escape.ts';
import { HeaderList } from '../../http/headers.ts';
import { REASONS } from '../../http/reasons.ts';
import { headersOf, ServerClient, UnreachableError } from './client.ts';
import type { Responder, Result, TestRequest } from './result.ts';

export const REQUESTS_AT_ONCE = 4;

/** `X-Cache-Info` is there only with `/info "1"` or `--info`. */
function isCacheable(status: number, info: string | undefined): boolean | undefined {
  if (info?.startsWith('cach')) return status < 500;
  if (status !== 200) return status === 206 || status === 304 ? undefined : false;
  if (info === undefined || info === REASONS['head-miss']) return undefined;
  return !info.startsWith('not cacheable');
}

export class RemoteResponder implements Responder {
  readonly isOffline = false;
  private readonly client: ServerClient;
  private nextAt = 0;

  constructor(
    readonly origin: string,
    private readonly requestsPerSecond: number,
    private readonly clock: Clock = systemClock,
  ) {
    this.client = new ServerClient(origin, REQUESTS_AT_ONCE);
  }

  /** The status is 0 if this one request got no answer. */
  async ask({ url, method, headers = [] }: TestRequest): Promise<Result> {
    await this.waitForRate();
    const unknown = { blocked: undefined, farm: undefined, target: undefined, cacheable: undefined };
    try {
      const response = await this.client.send({ url, method, headers: [...headers, ['X-Dispatcher-Info', '1']] });
      await response.body.dump();
      const [status, answered] = [response.statusCode, headersOf(response)];
      const location = answered.get('location');
      return {
        ...unknown,
        status,
        location: location === undefined ? null : bytesToText(location),
        // The filter's 404 looks like the render's, and an error page can turn it into a redirect.
        blocked: status < 300 || status === 304 ? false : undefined,
        cacheable: isCacheable(status, answered.get('x-cache-info')),
        headers: answered,
      };
    } catch (error) {
      if (error instanceof UnreachableError) throw error;
      return { ...unknown, status: 0, location: null, headers: HeaderList.EMPTY };
    }
  }

  close(): Promise<void> {
    return this.client.close();
  }

  private async waitForRate(): Promise<void> {
    const now = this.clock.now();
    const at = Math.max(now, this.nextAt);
    this.nextAt = at + 1000 / this.requestsPerSecond;
    if (at - now >= 1) await delay(at - now);
  }
}
