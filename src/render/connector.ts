import { lookup } from 'node:dns/promises';
import { connect, isIP, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls, createSecureContext } from 'node:tls';
import type { Clock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import type { RenderConfig } from '../config/any/model.ts';
import { hostAndPort } from '../http/address.ts';
import type { Admission } from './admission/admission.ts';
import { requestTunnel, TUNNEL_OPEN } from './tunnel.ts';

/** With no `/timeout`, an address that does not answer would hide the ones after it. */
const NEXT_ADDRESS_AFTER_MS = 3000;
/** The limit for the last address, so that a TLS handshake that never ends does not hold a permit forever. */
const LONGEST_CONNECT_MS = 20_000;

export interface RenderTls {
  /** PEM text: the authorities to trust instead of the system's. */
  readonly ca?: string;
  /** PEM text: our own certificate and its key, for mutual TLS. */
  readonly cert?: string;
  readonly key?: string;
  /** Whether the certificate must name the render's host. It must by default. */
  readonly checkName?: boolean;
}

export type Resolve = (hostname: string, family: 0 | 4) => Promise<string[]>;

export interface Network {
  readonly clock: Clock;
  readonly tls: RenderTls;
  readonly admission: Admission;
  readonly resolve?: Resolve;
  /** How long an idle connection is kept; 0 closes each after one request. */
  readonly keepAliveMs?: number;
}

export type Endpoint = Pick<
  RenderConfig,
  'hostname' | 'port' | 'connectTimeoutMs' | 'receiveTimeoutMs' | 'ipv4' | 'secure' | 'alwaysResolve'
> & {
  /** Whether `receiveTimeoutMs` limits each silence, as httpd's time-outs do, instead of the whole response. */
  readonly limitsSilence?: boolean;
  /** `ProxyRemote`: connections go to this forward proxy, which is asked for a tunnel if the endpoint is secure. */
  readonly via?: { readonly hostname: string; readonly port: number } | undefined;
};

/** No connection was opened, so the render has seen nothing of the request. */
export class ConnectError extends Error {}

const resolveByDns: Resolve = async (hostname, family) =>
  (await lookup(hostname, { all: true, family })).map(({ address }) => address);

/** Opens connections to one render, trying each of its addresses. */
export class Connector {
  private readonly tls: ConnectionOptions | undefined;
  private addresses: string[] | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly network: Network,
  ) {
    const { ca, cert, key, checkName = true } = network.tls;
    const { secure, hostname } = endpoint;
    this.tls = secure
      ? {
          secureContext: createSecureContext({ ca, cert, key }),
          servername: isIP(hostname) ? '' : hostname,
          ...(!checkName && { checkServerIdentity: () => undefined }),
        }
      : undefined;
  }

  /** Throws `ConnectError`. */
  async open(timeoutMs = this.endpoint.connectTimeoutMs): Promise<Socket> {
    const problems: unknown[] = [];
    const lastResortMs = Math.min(this.endpoint.receiveTimeoutMs || LONGEST_CONNECT_MS, LONGEST_CONNECT_MS);
    const addresses = await this.resolve().catch((error): string[] => {
      problems.push(error);
      return [];
    });
    for (const [index, address] of addresses.entries()) {
      try {
        const isLast = index === addresses.length - 1;
        const socket = await this.openAddress(address, timeoutMs || (isLast ? lastResortMs : NEXT_ADDRESS_AFTER_MS));
        this.addresses = [address, ...addresses.filter((other) => other !== address)];
        return socket;
      } catch (error) {
        problems.push(error);
      }
    }
    // The name may have moved.
    this.addresses = undefined;
    throw new ConnectError(problems.map(describeError).join('; '));
  }

  private async resolve(): Promise<string[]> {
    const { ipv4, alwaysResolve, via } = this.endpoint;
    const { hostname } = via ?? this.endpoint;
    if (isIP(hostname)) return [hostname];
    const known = alwaysResolve ? undefined : this.addresses;
    const addresses = known ?? (await (this.network.resolve ?? resolveByDns)(hostname, ipv4 ? 4 : 0));
    const first = ipv4 ? Math.floor(Math.random() * addresses.length) : 0;
    return [...addresses.slice(first), ...addresses.slice(0, first)];
  }

  private async openAddress(host: string, timeoutMs: number): Promise<Socket> {
    const { via, hostname, port } = this.endpoint;
    const options = { host, port: via?.port ?? port, highWaterMark: 64 * 1024 };
    if (!this.tls) return this.ready(connect(options), 'connect', host, timeoutMs);
    if (!via) return this.ready(connectTls({ ...options, ...this.tls }), 'secureConnect', host, timeoutMs);
    const socket = await this.ready(connect(options), 'connect', host, timeoutMs);
    requestTunnel(socket, hostAndPort(hostname, port));
    await this.ready(socket, TUNNEL_OPEN, host, timeoutMs);
    return this.ready(connectTls({ socket, host: hostname, ...this.tls }), 'secureConnect', hostname, timeoutMs);
  }

  private ready(socket: Socket, event: string, host: string, timeoutMs: number): Promise<Socket> {
    return new Promise((resolve, reject) => {
      const giveUp = (): unknown => socket.destroy(new Error(`no connection to ${host} within ${timeoutMs} ms`));
      const cancel = timeoutMs > 0 ? this.network.clock.after(timeoutMs, giveUp) : undefined;
      socket.on('error', (error) => {
        cancel?.();
        reject(error);
      });
      socket.once(event, () => {
        cancel?.();
        resolve(socket.setNoDelay(true).setKeepAlive(true, 60_000));
      });
    });
  }
}
