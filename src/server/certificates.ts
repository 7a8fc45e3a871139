// The primary reads and checks all certificates, and hands them to the workers. A worker that is started later thus
// gets the last good pair too, and not the broken one on disk.

import { randomBytes, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { describeError, errorCode } from '../base/errors.ts';
import type { Notify } from '../base/notify.ts';
import type { CompiledConfiguration } from '../load/load.ts';
import type { RenderTls } from '../render/connector.ts';
import type { PemFile } from '../site/directives/module.ts';
import type { Host } from '../site/hosts.ts';
import { checkKeyPair, type KeyPair, keyPairOf, pemFilesOf } from '../site/modules/access/ssl.ts';
import { SERVER_NAME } from '../site/urls.ts';
import type { CertificateFiles } from './settings.ts';

/** Plain data, which is sent to the workers. */
export interface Certificates {
  /** From `--tls-cert`: for clients that name no host, and for hosts with no certificate of their own. */
  readonly flags: KeyPair | undefined;
  /** By `certificateKeyOf`. */
  readonly hosts: ReadonlyMap<string, KeyPair>;
  readonly render: Pick<RenderTls, 'ca' | 'cert' | 'key'>;
  /** Shared by the workers, so that a session can be resumed on any of them. */
  readonly ticketKeys: Uint8Array;
}

const TICKET_KEY_BYTES = 48;

/** Names a virtual host in a way that outlasts a reload. */
export function certificateKeyOf({ scope, addresses }: Host): string {
  return JSON.stringify([scope.get(SERVER_NAME).name, addresses]);
}

function readPemFile(what: string, path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    throw new Error(`${what}: cannot read ${path} (${errorCode(error) ?? describeError(error)})`);
  }
}

function orNamedError<Value>(what: string, value: Value, check: (value: Value) => unknown): Value {
  try {
    check(value);
    return value;
  } catch (error) {
    throw new Error(`${what}: ${describeError(error)}`);
  }
}

function readPair(flag: string, cert: string | undefined, key = cert): KeyPair | undefined {
  if (cert === undefined || key === undefined) return undefined;
  const pair = { cert: readPemFile(`${flag}-cert`, cert), key: readPemFile(`${flag}-key`, key) };
  return orNamedError(`${flag}-cert and ${flag}-key`, pair, checkKeyPair);
}

function checkedAuthorities(what: string, text: string): string {
  return orNamedError(what, text, () => new X509Certificate(text));
}

function readAuthorities(path: string | undefined): string | undefined {
  return path && checkedAuthorities('--render-ca', readPemFile('--render-ca', path));
}

/** Throws one clear line if a file that a flag names cannot be used. */
export function checkCertificateFiles({ tlsCert, tlsKey, renderCa, renderCert, renderKey }: CertificateFiles): void {
  readPair('--tls', tlsCert, tlsKey);
  readPair('--render', renderCert, renderKey);
  readAuthorities(renderCa);
}

const hostsOf = ({ site }: CompiledConfiguration): Host[] => (site ? [site.hosts.main, ...site.hosts.virtual] : []);

/** Gives the text of a file that a directive names. `what` is for the error, if it cannot be read. */
type TextOf = (what: string, file: PemFile) => string;

/** Reads the certificates that the flags and a configuration name. Flags win over directives. */
export class CertificateLoader {
  constructor(
    private readonly files: CertificateFiles,
    private readonly notify: Notify,
  ) {}

  /** For a configuration that has just been compiled. What cannot be used is reported, and stays as in `previous`. */
  load(configuration: CompiledConfiguration, previous?: Certificates): Certificates {
    return this.read(configuration, previous, (_, file) => file.text);
  }

  /** For a configuration that stays in use, whose files are read from the disk again. Undefined if nothing is new. */
  renew(configuration: CompiledConfiguration, previous: Certificates): Certificates | undefined {
    const renewed = this.read(configuration, previous, (what, file) => readPemFile(what, file.path));
    return isDeepStrictEqual({ ...renewed, ticketKeys: previous.ticketKeys }, previous) ? undefined : renewed;
  }

  /** All the files that `renew` reads. */
  pathsOf(configuration: CompiledConfiguration): string[] {
    const { authorities, clientCertificate } = configuration.site?.options.renderTls ?? {};
    const named = [authorities, clientCertificate, ...hostsOf(configuration).flatMap(({ scope }) => pemFilesOf(scope))];
    return [...Object.values(this.files), ...named.map((file) => file?.path)].filter((path) => path !== undefined);
  }

  private read(configuration: CompiledConfiguration, previous: Certificates | undefined, textOf: TextOf): Certificates {
    const { tlsCert, tlsKey } = this.files;
    const hosts = new Map<string, KeyPair>();
    for (const host of hostsOf(configuration)) {
      const [key, { name }] = [certificateKeyOf(host), host.scope.get(SERVER_NAME)];
      const usable = this.orOld(previous?.hosts.get(key), () => {
        const pair = keyPairOf(host.scope, (file) => textOf(name, file));
        return pair && orNamedError(name, pair, checkKeyPair);
      });
      if (usable && !hosts.has(key)) hosts.set(key, usable);
    }
    return {
      flags: this.orOld(previous?.flags, () => readPair('--tls', tlsCert, tlsKey)),
      hosts,
      render: {
        ca: this.renderAuthorities(configuration, previous?.render.ca, textOf),
        ...this.renderClientPair(configuration, previous?.render ?? {}, textOf),
      },
      ticketKeys: randomBytes(TICKET_KEY_BYTES),
    };
  }

  private renderAuthorities(
    { site }: CompiledConfiguration,
    old: string | undefined,
    textOf: TextOf,
  ): string | undefined {
    const what = 'DispatcherCACertificateFile';
    const file = site?.options.renderTls.authorities;
    const usable = this.orOld(
      old,
      () => readAuthorities(this.files.renderCa) ?? (file && checkedAuthorities(what, textOf(what, file))),
    );
    // For an empty text Node would trust the system's authorities. 'none' holds no certificate, so nothing is trusted.
    return usable ?? (file && 'none');
  }

  private renderClientPair(
    { site }: CompiledConfiguration,
    { cert, key }: Partial<KeyPair>,
    textOf: TextOf,
  ): KeyPair | undefined {
    const what = 'DispatcherCertificateFile';
    const file = site?.options.renderTls.clientCertificate;
    const pairIn = (text: string): KeyPair => ({ cert: text, key: text });
    const usable = this.orOld(
      cert && key ? { cert, key } : undefined,
      () =>
        readPair('--render', this.files.renderCert, this.files.renderKey) ??
        (file && orNamedError(what, pairIn(textOf(what, file)), checkKeyPair)),
    );
    // A pair that never worked is passed on as it is, so that the start fails and says why.
    return usable ?? (file?.text ? pairIn(file.text) : undefined);
  }

  private orOld<Value>(old: Value | undefined, read: () => Value | undefined): Value | undefined {
    try {
      return read();
    } catch (error) {
      if (old)
        this.notify('error', `a certificate was not renewed, and the old one stays in use. ${describeError(error)}`);
      return old;
    }
  }
}
