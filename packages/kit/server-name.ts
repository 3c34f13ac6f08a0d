import { isIP } from 'node:net';

/**
 * The channel options that make grpc-js greet a server as `name`. It would send an IP address as the TLS server name,
 * which Node 26 refuses, and it cannot be made to send none. So the caller must check the certificate against `name` itself.
 */
export function serverNameOptions(name: string): Record<string, string> {
  return { 'grpc.ssl_target_name_override': isIP(name) ? 'ip-address.invalid' : name };
}
