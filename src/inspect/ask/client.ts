// HTTP to the one server that the command line named. A URL's own host goes in `Host`, and is never connected to.

import { Pool, type Dispatcher as Undici } from 'undici';
import { describeError, errorCode } from '../../base/errors.ts';
import { textToBytes } from '../../http/escape.ts';
import { HeaderList } from '../../http/headers.ts';
import { type SimulatedRequest, splitUrl } from './locate.ts';
import { withForwardedProto } from './offline.ts';

const ANSWER_WITHIN_MS = 60_000;

export type ServerAnswer = Undici.ResponseData;

/** Escapes what cannot stand in a request line, and leaves every other spelling as it is. */
export function escapeTarget(text: string): string {
  return text.replace(/[^!-~]+/g, (run) =>
    [...Buffer.from(run)].map((byte) => `%${byte.toString(16).padStart(2, '0').toUpperCase()}`).join(''),
  );
}

export function headersOf({ headers }: ServerAnswer): HeaderList {
  return new HeaderList(
    Object.entries(headers).flatMap(([name, values = []]) => [values].flat().flatMap((value) => [name, value])),
  );
}

/** The server cannot be reached at all, so there is no point in going on. */
export class UnreachableError extends Error {}

export class ServerClient {
  private readonly pool: Pool;
  private hasAnswered = false;

  constructor(
    readonly origin: string,
    connections: number,
  ) {
    const { hostname } = new URL(origin);
    // The certificate is that of the server, whichever site is asked for.
    const connect = /^[\d.]+$|^\[/.test(hostname) ? {} : { servername: hostname };
    this.pool = new Pool(origin, {
      connections,
      connect,
      headersTimeout: ANSWER_WITHIN_MS,
      bodyTimeout: ANSWER_WITHIN_MS,
    });
  }

  async send(asked: SimulatedRequest): Promise<ServerAnswer> {
    const { url, method = 'GET', headers = [] } = this.origin.startsWith('https:') ? asked : withForwardedProto(asked);
    const { authority, target } = splitUrl(url);
    const host =
      authority === undefined || headers.some(([name]) => name.toLowerCase() === 'host') ? [] : ['Host', authority];
    try {
      const response = await this.pool.request({
        method,
        path: escapeTarget(target),
        headers: [...host, ...headers.flat()].map(textToBytes),
      });
      this.hasAnswered = true;
      return response;
    } catch (error) {
      const isUnreachable = !this.hasAnswered || errorCode(error) === 'ECONNREFUSED';
      throw isUnreachable ? new UnreachableError(`cannot reach ${this.origin}: ${describeError(error)}`) : error;
    }
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }
}
