// A program that uses the Go SDK with zstd, for which the SDK's own commands have no flag.
//
//	go-sdk ADDRESS upload FOLDER TOOL   uploads with the package cas, and prints the folder's digest
//	go-sdk ADDRESS run FOLDER SCRIPT    turns FOLDER/in into FOLDER/out with the package rexec, and prints how
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/bazelbuild/remote-apis-sdks/go/pkg/cas"
	"github.com/bazelbuild/remote-apis-sdks/go/pkg/client"
	"github.com/bazelbuild/remote-apis-sdks/go/pkg/command"
	"github.com/bazelbuild/remote-apis-sdks/go/pkg/contextmd"
	"github.com/bazelbuild/remote-apis-sdks/go/pkg/filemetadata"
	"github.com/bazelbuild/remote-apis-sdks/go/pkg/outerr"
	"github.com/bazelbuild/remote-apis-sdks/go/pkg/rexec"
)

const instance = "projects/p/instances/default"

func main() {
	address, verb, folder, argument := os.Args[1], os.Args[2], os.Args[3], os.Args[4]
	ctx := context.Background()
	remote := must(client.NewClient(ctx, instance, client.DialParams{Service: address, NoSecurity: true},
		client.CompressedBytestreamThreshold(0), client.UseBatchCompression(true)))
	defer remote.Close()
	if verb == "upload" {
		upload(ctx, remote, folder, argument)
	} else {
		run(ctx, remote, folder, argument)
	}
}

func upload(ctx context.Context, remote *client.Client, folder, tool string) {
	if tool != "" {
		ctx = must(contextmd.WithMetadata(ctx, &contextmd.Metadata{ToolName: tool}))
	}
	config := cas.DefaultClientConfig()
	config.CompressedBytestreamThreshold = 0
	uploader := must(cas.NewClientWithConfig(ctx, remote.Connection(), instance, config))
	input := &cas.UploadInput{Path: folder}
	inputs := make(chan *cas.UploadInput, 1)
	inputs <- input
	close(inputs)
	must(uploader.Upload(ctx, cas.UploadOptions{}, inputs))
	fmt.Println(must(input.Digest(".")))
}

func run(ctx context.Context, remote *client.Client, folder, script string) {
	executor := &rexec.Client{FileMetadataCache: filemetadata.NewNoopCache(), GrpcClient: remote}
	result, _ := executor.Run(ctx, &command.Command{
		Identifiers: &command.Identifiers{InvocationID: "go-sdk"},
		Args:        []string{"/bin/sh", "-c", script},
		ExecRoot:    folder,
		InputSpec:   &command.InputSpec{Inputs: []string{"in"}},
		OutputDirs:  []string{"out"},
	}, command.DefaultExecutionOptions(), outerr.SystemOutErr)
	fmt.Println(must(result.Status, result.Err))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
