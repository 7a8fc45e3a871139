import type { Place } from '../config/diagnostics.ts';
import type { Peer } from '../http/message.ts';
import type { Pattern } from '../pattern/pattern.ts';
import type { Scope } from './directives/scope.ts';
import { IS_SECURE } from './modules/access/ssl.ts';
import { LISTENS } from './modules/core.ts';
import { SERVER_NAME } from './urls.ts';

export interface Host {
  /** Its directives over the server's. */
  readonly scope: Scope;
  readonly aliases: readonly Pattern[];
  /** Undefined stands for any. */
  readonly addresses: readonly { readonly address: string | undefined; readonly port: number | undefined }[];
  /** Undefined for the main server. */
  readonly place: Place | undefined;
}

export function parseHostAddress(word: string): Host['addresses'][number] {
  const [, address = '', port = '*'] = /^\[?(.*?)\]?(?::(\d+|\*))?$/s.exec(word) ?? [];
  return {
    address: address === '*' || address === '_default_' ? undefined : address,
    port: port === '*' ? undefined : Number(port),
  };
}

/** Chooses a virtual host as httpd does: by address and port, then by name, and else the first for that address. */
export class Hosts {
  private readonly listened: readonly number[];
  private readonly plainPort: number;
  private readonly securePort: number;
  /** By local address, then port. */
  private readonly groups = new Map<string, Map<number, readonly Host[]>>();

  constructor(
    readonly main: Host,
    readonly virtual: readonly Host[],
  ) {
    const listens = main.scope.get(LISTENS);
    const portsOf = (hosts: readonly Host[]): number[] =>
      hosts.flatMap(({ addresses }) => addresses.flatMap(({ port }) => port ?? []));
    const secure = [
      ...listens.filter((each) => each.secure).map(({ port }) => port),
      ...portsOf(virtual.filter(({ scope }) => scope.get(IS_SECURE))),
    ];
    this.listened = listens.map(({ port }) => port);
    const plain = (listens.length > 0 ? this.listened : portsOf(virtual)).filter(
      (port) => port !== 443 && !secure.includes(port),
    );
    this.plainPort = plain.includes(80) ? 80 : (plain[0] ?? 80);
    this.securePort = secure.includes(443) ? 443 : (secure[0] ?? 443);
  }

  /**
   * The hosts behind one of our listeners. The first listener stands for the configuration's main plain or TLS port. A
   * further one, from `extraPorts`, keeps its own number if a `Listen` names it.
   */
  behind(
    peer: Pick<Peer, 'localAddress' | 'localPort'>,
    secure: boolean,
    extraPorts: readonly number[],
  ): readonly Host[] {
    const isOwn = extraPorts.includes(peer.localPort) && this.listened.includes(peer.localPort);
    return this.groupFor(peer.localAddress, isOwn ? peer.localPort : secure ? this.securePort : this.plainPort, secure);
  }

  choose(
    name: string,
    peer: Pick<Peer, 'localAddress' | 'localPort'>,
    secure: boolean,
    extraPorts: readonly number[],
  ): Host {
    const group = this.behind(peer, secure, extraPorts);
    for (const host of group) {
      if (host.scope.get(SERVER_NAME).name === name) return host;
      for (const alias of host.aliases) if (alias.matches(name)) return host;
    }
    return group[0] ?? this.main;
  }

  private groupFor(local: string, port: number, secure: boolean): readonly Host[] {
    const known = this.groups.get(local)?.get(port);
    if (known) return known;
    const at = (address: string | undefined, exact: number | undefined): Host[] =>
      this.virtual.filter(({ addresses }) => addresses.some((each) => each.address === address && each.port === exact));
    // The addresses of the machine that the configuration was written for are likely not ours.
    const elsewhere = this.virtual.filter(({ addresses }) => addresses.some((each) => each.port === port));
    const found = [
      at(local, port),
      at(local, undefined),
      at(undefined, port),
      at(undefined, undefined),
      elsewhere,
    ].find((hosts) => hosts.length > 0);
    // With no virtual host for TLS, --tls-listen serves the plain ones.
    const group = found ?? (secure ? this.groupFor(local, this.plainPort, false) : []);
    if (this.groups.size < 256) this.groups.set(local, new Map(this.groups.get(local)).set(port, group));
    return group;
  }
}
