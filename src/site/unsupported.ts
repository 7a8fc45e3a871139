import { nearestName } from '../config/diagnostics.ts';
import { RESTRICTS_ACCESS } from '../config/httpd/conditions.ts';
import { failClosed, type Use, warnUnsupported } from './module.ts';

/** About httpd's own processes, files and index pages, of which there are none here. */
const MEANINGLESS = new RegExp(
  `^(?:${`LoadModule LoadFile User Group ServerAdmin ServerSignature ServerTokens ServerLimit ServerType Port PidFile Mutex LockFile
    ScoreBoardFile CoreDumpDirectory DefaultRuntimeDir Start(?:Servers|Threads) (?:Min|Max)Spare(?:Servers|Threads) Thread\\w+ MaxClients
    MaxRequest\\w+ MaxConnectionsPerChild MaxMemFree AsyncRequestWorkerFactor ListenBacklog (?:Send|Receive)BufferSize AcceptFilter
    KeepAlive KeepAliveTimeout MaxKeepAliveRequests GracefulShutdownTimeout RequestReadTimeout Enable(?:Sendfile|MMAP)
    HostnameLookups ExtendedStatus ErrorLog ErrorLogFormat LogLevel BufferedLogs RewriteLog RewriteLogLevel NameVirtualHost AccessFileName
    TypesConfig MIMEMagicFile DefaultType AddIcon\\w* AddAlt\\w* AddDescription DefaultIcon Index\\w+ ReadmeName HeaderName AddLanguage
    LanguagePriority ForceLanguagePriority DAVLockDB ScriptSock ModMimeUsePathInfo DispatcherNoServerHeader Deflate\\w+ Brotli\\w+
    SSLSessionCache\\w* SSLRandomSeed SSLPassPhraseDialog SSLCryptoDevice SSLProxyEngine SSLVerifyDepth ProxyIOBufferSize`
    .split(/\s+/)
    .join('|')})$`,
  'i',
);

const ACCESS_DIRECTIVES = /^(?:Require|Order|Allow|Deny|Satisfy|Auth)/;

/** Reports a directive that no module declares. Returns true if it is merely one without a meaning here. */
export function reportUnknown(use: Use, known: readonly string[]): boolean {
  const { name, text } = use;
  if (MEANINGLESS.test(name) || /^(?:UserDir disabled|SecRuleEngine (?:Off|DetectionOnly))$/i.test(`${name} ${text}`))
    return true;
  const similar = nearestName(name, known);
  const isMistypedRule =
    similar !== undefined && ACCESS_DIRECTIVES.test(similar) && Math.abs(similar.length - name.length) < 2;
  if (RESTRICTS_ACCESS.test(name) || isMistypedRule)
    failClosed(use, isMistypedRule ? `${name} (did you mean ${similar}?)` : name);
  else warnUnsupported(use, name, similar && `Did you mean ${similar}?`);
  return false;
}
